"""A Sphinx extension that makes a page of each demo in the gallery, from the demo's own source.

Comments that begin a line are the text, in Markdown. The picture and the printed output are those
that ``pictures.py`` has saved.
"""

import ast
import itertools
import re
from pathlib import Path

DOCS = Path(__file__).parents[1]
DEMOS = ("sheet_pile", "beam_in_fire", "plate_with_hole", "dam_reliability", "own_code")


def page(name):
    source = (DOCS.parent / "demos" / f"{name}.py").read_text()
    module = ast.parse(source)
    title, command, introduction = ast.get_docstring(module).split("\n\n", 2)
    parts = [f"# {title.rstrip('.')}", introduction, f"```sh\n{command.strip()}\n```"]
    lines = source.splitlines()[module.body[0].end_lineno :]
    for is_text, group in itertools.groupby(lines, lambda line: line.startswith("#")):
        if not (block := "\n".join(group).strip()):
            continue
        parts.append(re.sub(r"(?m)^# ?", "", block) if is_text else f"```python\n{block}\n```")
    printed = (DOCS / "pictures" / f"{name}.txt").read_text()
    parts += [f"![{title}](../pictures/{name}.png)", "## What it prints", f"```text\n{printed}```"]
    return "\n\n".join(parts) + "\n"


def write_pages(app):
    (folder := DOCS / "gallery").mkdir(exist_ok=True)
    for name in DEMOS:
        file, text = folder / f"{name}.md", page(name)
        if not file.exists() or file.read_text() != text:  # or Sphinx would read it again
            file.write_text(text)


def setup(app):
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
