"""Run the gallery's demos and the tutorial, and keep what they show in ``docs/pictures``.

./run python docs/_tools/pictures.py [NAME ...]
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from gallery import DEMOS, DOCS
from PIL import Image

COLOURS = 128  # which a plot does not miss, and which keep a picture under 60 kB

for name in sys.argv[1:] or (*DEMOS, "tutorial"):
    with tempfile.TemporaryDirectory() as folder:
        script = DOCS.parent / "demos" / f"{name}.py"
        if name == "tutorial":
            blocks = re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S)
            (script := Path(folder, "tutorial.py")).write_text("\n".join(blocks))
        command = sys.executable, script
        printed = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
        if name == "tutorial":
            print(printed.stdout)  # the page quotes it
        else:
            text = re.sub(r"\n*Saved .*\n", "\n", printed.stdout)
            (DOCS / "pictures" / f"{name}.txt").write_text(text)
        for picture in Path(folder).glob("*.png"):
            small = Image.open(picture).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
            small.save(DOCS / "pictures" / picture.name, optimize=True)
