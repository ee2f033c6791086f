import json

import numpy as np
import pytest
from processes import run

import dolfinx_cvs as cvs
from dolfinx_cvs.cli.main import main

SCRIPT = """
import numpy as np
from scipy import stats
import dolfinx_cvs as cvs

def model():
    return cvs.FunctionModel(lambda x: x[:, 0], [stats.norm(3, 1)], cost=1)

def levels(comm):
    assert comm.size == 1
    return [model()] * 3

def failing():
    return cvs.FunctionModel(lambda x: np.nan * x, [stats.norm()])

def broken():
    return 1 / 0
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in a directory with a script and samples; return its code and its text."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "script.py").write_text(SCRIPT)
    x = np.random.default_rng(0).standard_normal(1060)
    np.savetxt(
        "paired.csv",
        np.column_stack([np.exp(x), x, x**2])[:60],
        delimiter=",",
        header="fine,a,b",
        comments="",
    )
    np.savez("further.npz", b=x[560:] ** 2, a=x[60:560])

    def invoke(line):
        code = main(line.split())
        return code, "".join(capsys.readouterr())

    invoke.x = x
    return invoke


def test_run_under_mpirun_then_report(tmp_path, command):
    arguments = (
        "run winkler-plate --n 30 --seed 1 --store saved --json out.json --ranks-per-solve 2"
    )
    done = run("-m", "dolfinx_cvs", *arguments.split(), ranks=2, cwd=tmp_path)
    assert done.stdout.count("95% interval") == 1
    result = json.loads((tmp_path / "out.json").read_text())
    assert result["mean"]["value"] == pytest.approx(8.2004e-4, rel=1e-3)
    assert command("report saved") == (0, done.stdout)
    (tmp_path / "saved" / "result.json").unlink()
    assert json.loads(command("report saved --json -")[1])["mean"]["interval"] == pytest.approx(
        result["mean"]["interval"]
    )


@pytest.mark.parametrize(
    ("line", "code", "text"),
    [
        ("run script.py:model --rtol 0.05 --moments 1", 0, "tolerance was met"),
        ("run script.py:levels --rmse 0.1 --sampler sobol", 0, "RMSE was met"),
        ("run exponential --n 60", 0, "Taylor polynomial"),
        ("run script.py:failing", 1, "NaN"),
        ("run script.py:broken", 1, "script.py, line 17: ZeroDivisionError"),
        ("run script.py:absent", 2, "no function 'absent'"),
        ("run nowhere.py:model", 2, "no Python script"),
        ("run sheetpile", 2, "sheet-pile"),
        ("run script.py:levels", 2, "give --rmse"),
        ("run script.py:model --n 1", 2, "too few samples"),
        ("run script.py:model --json no/where.json", 2, "cannot write"),
        ("run script.py:model --rtol 0.0001 --budget 200", 3, "NOT CONVERGED"),
        ("run script.py:model --rtol 0.0001 --max-time 0.1", 4, "time limit"),
        ("report .", 2, "not a readable store"),
        ("aggregate paired.csv", 0, "not used as controls"),
        ("aggregate paired.csv --high absent", 2, "fine"),
        ("aggregate paired.csv --extra paired.csv --known c=1,2", 2, "one of the controls"),
        ("aggregate absent.csv", 2, "absent.csv"),
    ],
)
def test_exit_codes_and_messages(command, line, code, text):
    returned, printed = command(line)
    assert returned == code
    assert text in printed


def test_aggregate_matches_columns_by_name(command):
    x = command.x
    high, a, b = np.exp(x[:60]), x[:60], x[:60] ** 2
    for options, expected in (
        ("--extra further.npz", cvs.aggregate(high, [a, b], extra=[x[60:560], x[560:] ** 2])),
        ("--low b --known b=1,2", cvs.aggregate(high, [b], known=[(1, 2)])),
        ("--high a --low", cvs.aggregate(a)),
    ):
        code, printed = command(f"aggregate paired.csv --json - {options}")
        assert code == 0
        assert json.loads(printed)["variance"] == expected.variance.to_dict()


def test_without_dolfinx_or_mpi_all_but_the_finite_elements_works(tmp_path, command):
    for name in ("dolfinx", "petsc4py", "ufl", "basix", "ffcx", "mpi4py"):
        (tmp_path / f"{name}.py").write_text(f"raise ImportError('no {name} here')")
    module = ("-m", "dolfinx_cvs")
    assert (
        "Done"
        in run(*module, "aggregate", "paired.csv", "--extra", "further.npz", cwd=tmp_path).stdout
    )
    assert "Done" in run(*module, "run", "script.py:model", "--store", "saved", cwd=tmp_path).stdout
    assert "extra 'binary'" in run(*module, "run", "sheet-pile", cwd=tmp_path, code=2).stderr
    assert not json.loads(run(*module, "doctor", "--json", "-", cwd=tmp_path, code=1).stdout)["ok"]


def test_doctor_passes_here_under_mpirun():
    assert run("-m", "dolfinx_cvs", "doctor", ranks=2).stdout.count("DOLFINx:") == 1
