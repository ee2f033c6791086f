"""The scripts of examples/, on small meshes, against references that do not use the package."""

import functools
import json
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from processes import ROOT, run

# By its path, since examples/ is no installed package.
references = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "references.py")))

NAMES = sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"references"})
COARSEST = {"elastic_deflection", "reaction_force", "thermoelasticity", "hyperelasticity", "stokes"}
BLOCKS = ["stokes", "mixed_poisson", "thermoelasticity"]
CONTROLLED = [*BLOCKS, "pure_neumann", "elastic_deflection", "robin_wall"]
ON_TWO_RANKS = [*BLOCKS, "heat", "heat_own_loop", "eigenfrequency"]


def small(name):
    return references.Script(name, 4 if name in COARSEST else 8)


@functools.cache
def reference(name):
    return references.Loop(small(name)).reference()


def summary(script):
    """Run an example, and return what is checked in the types of JSON."""
    result = script.estimate()
    moments = references.Moments.of(result)
    return {
        "moments": [moments.values.tolist(), moments.errors.tolist()],
        "correlations": [model.correlation for model in result.models[1:]],
        "notes": result.notes,
        "converged": result.converged,
    }


def check(name, found):
    moments, expected = references.Moments(*np.array(found["moments"])), reference(name)
    assert found["converged"], name
    assert np.abs(moments.deviations(expected)).max() < 4, name

    # Agreement means little unless both errors are small, in units of the std and the variance.
    units = expected.values[1] ** [[0.5], [1]]
    assert (expected.errors / units < [[0.02], [0.05]]).all()
    assert (moments.errors / units < [[0.06], [0.15]]).all()

    if name in CONTROLLED:
        assert max(found["correlations"], default=0) > 0.99, found["notes"]
        assert (moments.errors[0] / units[0] < 0.01).all()  # six times below plain Monte Carlo's


def test_every_example_has_a_reference():
    assert sorted(references.CASES) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_the_uncertainty_takes_at_most_eight_lines(name):
    own, added = (ROOT / "examples" / f"{name}.py").read_text().split(references.MARKER)
    assert len([line for line in added.splitlines() if line.strip()]) <= 8
    assert "cvs" not in own and "scipy" not in own
    assert "ufl." not in added and ";" not in added


@pytest.mark.parametrize("name", NAMES)
def test_an_example_agrees_with_its_reference(name):
    check(name, summary(small(name)))


def test_examples_agree_with_their_references_on_two_ranks():
    first, second = json.loads(run(__file__, ranks=2).stdout)
    assert first == second
    for name in ON_TWO_RANKS:
        check(name, first[name])


def test_the_scripts_own_solves_give_the_textbook_values():
    """The references rest on these solves."""
    rigidity = 30e9 * 0.15**3 / (12 * (1 - 0.3**2))
    textbook = {
        "plate": 0.004062 * 1e4 * 4**4 / rigidity,  # Navier's series
        "eigenfrequency": 0.5**0.5,
        "mixed_poisson": 1.0,
        "robin_wall": 0.8 / (1 + 1 / 2),  # two resistances in series
        "peak_stress": 1e6,
        "random_hole": 2 * np.pi / np.log(1.08 / 0.4),  # the shape factor of a hole in a square
    }
    for name, value in textbook.items():
        assert references.Script(name, 24).variables.nominal == pytest.approx(value, rel=0.02), name


def test_an_example_runs_as_a_program_and_prints_once():
    printed = run(ROOT / "examples" / "subdomains.py", 8, ranks=2).stdout
    assert printed.count("Without uncertainty") == printed.count("std error") == 1


if __name__ == "__main__":
    from mpi4py import MPI

    scripts = [small(name) for name in ON_TWO_RANKS]  # kept, since their destructors are collective
    if gathered := MPI.COMM_WORLD.gather({script.name: summary(script) for script in scripts}):
        print(json.dumps(gathered))
