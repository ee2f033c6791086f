"""The manual builds without warnings, and its examples run."""

import doctest
import importlib
import inspect
import re

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
from checks import assert_within
from dolfinx import mesh as meshing
from processes import ROOT, run
from scipy import stats

import dolfinx_cvs as cvs
from dolfinx_cvs.results.staged import RunReport

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text()
]
DOCTESTED = [
    file for file in sorted((ROOT / "dolfinx_cvs").rglob("*.py")) if ">>>" in file.read_text()
]


def without_gmsh():
    """Make what the manual's gmsh example makes: a rectangle with two tagged layers."""
    mesh = meshing.create_rectangle(MPI.COMM_WORLD, [[0, 0], [10, 4]], [20, 8])
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    upper = meshing.compute_midpoints(mesh, 2, cells)[:, 1] > 3
    return {"mesh": mesh, "cell_tags": meshing.meshtags(mesh, 2, cells, 1 + upper.astype(np.int32))}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        if "import gmsh" in block:
            try:
                importlib.import_module("gmsh")
            except (ImportError, OSError):  # it is optional, and needs libGLU
                names |= without_gmsh()
                continue
        exec(compile(block, page.name, "exec"), names)
    assert names["result"].converged
    results = (
        value for value in names.values() if isinstance(value, cvs.Result | cvs.FailureProbability)
    )
    assert [warning for result in results for warning in result.warnings] == []


@pytest.fixture(scope="module")
def shared_names():
    """Return what docs/api.md says that the examples may use."""
    names = {"cvs": cvs, "np": np, "stats": stats}
    for source in (cvs.LinearModel, cvs.Hierarchy):
        for example in doctest.DocTestParser().get_examples(source.__doc__):
            exec(example.source, names)
    return names


@pytest.mark.parametrize("file", DOCTESTED, ids=lambda file: file.name)
def test_docstring_examples(file, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, globs=shared_names)
    plt.close("all")
    assert (failed, attempted > 0) == (0, True)


def test_every_public_object_has_its_arguments_what_it_returns_and_an_example():
    for module in (cvs, cvs.controls, cvs.problems, cvs.plots):
        for name in module.__all__:
            if inspect.ismodule(item := getattr(module, name)):
                continue
            text, is_class = inspect.cleandoc(item.__doc__), inspect.isclass(item)
            assert ">>>" in text, name
            assert is_class or "Returns:" in text, name
            # Users get these, and do not make them.
            is_made = (cvs.Result, cvs.ModelReport, cvs.FailureProbability, RunReport, Exception)
            if not (is_class and issubclass(item, is_made)):
                for argument in inspect.signature(item).parameters:
                    assert f"\n    {argument}: " in text.partition("Args:")[2], (name, argument)


def test_the_manual_builds_without_warnings(tmp_path):
    pytest.importorskip("myst_parser")
    run("-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path)
    listed = set(re.findall(r'id="(?:module-)?([\w.]+)"', (tmp_path / "api.html").read_text()))
    for package in (cvs, cvs.controls, cvs.problems, cvs.plots):
        assert {f"{package.__name__}.{name}" for name in package.__all__} <= listed
    page = (tmp_path / "gallery" / "beam_in_fire.html").read_text()
    assert all(part in page for part in ('class="math', "load_steps", "beam_in_fire.png"))
    assert all(file.stat().st_size < 80_000 for file in (ROOT / "docs" / "pictures").iterdir())


def test_the_builder_in_the_architecture_page_gives_a_control(monkeypatch):
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S
    ):
        exec(block, names)
    monkeypatch.setattr("dolfinx_cvs.controls.automatic.BUILDERS", (names["Secant"](),))
    result = cvs.estimate(names["model"], n=60, moments=1, seed=1)
    assert result.models[1].name == "secant"
    assert_within(result.mean, cvs.gamma(0.1, 0.01).expect(lambda rate: (1 - rate) ** 10))
