"""Installations that differ from this one, and programs that read what we write or show."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from processes import ROOT, run

SCRIPTS = ROOT / "tests" / "scripts"
# FFCx names a form by the flags that Python was built with.
OTHER_FLAGS = """
import os, sysconfig
sysconfig.get_config_vars()["CFLAGS"] += os.environ["MORE_FLAGS"]
from mpi4py import MPI
import ufl
from dolfinx import mesh
from dolfinx_cvs.fem.jit import Compiler

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
print(Compiler().form(ufl.SpatialCoordinate(domain)[0] * ufl.dx).rank)
"""
CELL = """
import time
from scipy import stats
import dolfinx_cvs as cvs

slow = cvs.FunctionModel(lambda x: time.sleep(0.02) or x[:, 0], [stats.norm()], batch_size=1)
cvs.estimate(slow, n=40, seed=1, progress=True)
"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_every_direct_solver_gives_the_same_answers_and_derivatives(ranks):
    for name, found in json.loads(run(SCRIPTS / "without_mumps.py", ranks=ranks).stdout).items():
        means, models, slopes = np.transpose(found)
        assert means == pytest.approx(means[0], rel=1e-9), name
        assert (models == 2).all(), name
        assert slopes == pytest.approx(1, rel=1e-6), name


def test_environments_with_other_flags_share_a_form_cache(tmp_path):
    for flags in ("", " -g0"):
        run("-c", OTHER_FLAGS, ranks=3, XDG_CACHE_HOME=str(tmp_path), MORE_FLAGS=flags)
    assert len(list(tmp_path.glob("**/*.c.cached"))) == len(list(tmp_path.glob("**/*.ready"))) == 2


@pytest.mark.parametrize(
    "flock", ['[ "$(stat -c %A /proc/self/fd/9 | cut -c3)" = w ] && touch locked', "exit 65"]
)
def test_the_environment_is_made_where_locks_need_writing_or_fail(flock, tmp_path):
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tools := tmp_path / "tools").mkdir()
    python = 'if [ "$2" = venv ]; then mkdir -p "$4/bin"; cp "$0" "$4/bin/python"; fi'
    for name, body in (("flock", flock), ("python3", python), ("uname", "echo Linux x86_64")):
        (tools / name).write_text(f"#!/bin/sh\n{body}\n")
        (tools / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tools}:{os.environ['PATH']}", "DOLFINX_CVS_OWN_ENV": "1"}
    subprocess.run(["./run", "true"], cwd=tmp_path, env=environment, check=True, timeout=60)
    assert (tmp_path / ".venv" / "stamp").exists()
    assert (tmp_path / "locked").exists() == ("touch" in flock)


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize(("reader", "files"), [("vtk", 8), ("paraview", 8), ("adios2", 4)])
def test_other_programs_read_back_the_fields(reader, files, ranks, tmp_path):
    python = shutil.which("pvpython") if reader == "paraview" else sys.executable
    if not (python if reader == "paraview" else find_spec(reader)):
        pytest.skip(f"{reader} is not installed")
    run(SCRIPTS / "write_fields.py", ranks=ranks, cwd=tmp_path)
    command = python, SCRIPTS / "read_fields.py", reader
    found = json.loads(subprocess.check_output(command, cwd=tmp_path, timeout=120))
    assert len(found) == files
    for name, (places, means, stds) in found.items():
        assert np.ptp(places) > 0.7, name
        assert means == pytest.approx(2 * np.array(places), abs=1e-6), name
        assert stds == pytest.approx(0.2 * np.array(places), abs=1e-6), name


def test_a_notebook_gets_a_widget_and_a_table(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipywidgets")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    nbclient.NotebookClient(notebook, timeout=120, kernel_name="python3").execute(cwd=tmp_path)
    bar, table = (output["data"] for output in notebook.cells[0].outputs)
    assert "application/vnd.jupyter.widget-view+json" in bar
    assert "of 40 solves" in json.dumps(notebook.metadata["widgets"]).replace("\\u2007", " ")
    assert "<table" in table["text/html"]
