"""Imports point one way, as docs/architecture.md says."""

import ast

import pytest
from processes import ROOT

PACKAGE = ROOT / "dolfinx_cvs"
LAYERS = ["statistics", "inputs", "sampling", "fem", "controls", "drivers", "problems", "cli"]
FIRST_ALLOWED = {
    "mpi4py": "sampling",
    "dolfinx": "fem",
    "petsc4py": "fem",
    "ufl": "fem",
    "basix": "fem",
}


def imports(layer):
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_lies_under_it(layer):
    used = {parts[1] for parts in imports(layer) if parts[0] == "dolfinx_cvs" and len(parts) > 1}
    used |= {FIRST_ALLOWED[parts[0]] for parts in imports(layer) if parts[0] in FIRST_ALLOWED}
    assert used <= {"_typing", *LAYERS[: LAYERS.index(layer) + 1]}


def test_problems_use_the_public_interface_alone():
    inner = {
        parts[1] for parts in imports("problems") if parts[0] == "dolfinx_cvs" and len(parts) > 1
    }
    assert inner <= {"problems", "_typing"}
