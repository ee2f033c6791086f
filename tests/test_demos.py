import json
import re

import pytest
from processes import ROOT, run

# Each demo's command, the file that it writes, a line that it prints, and its first mean.
SHEET_PILE = "sheet_pile.py 100", "sheet_pile.png", "CV+S, intervening II", 1.479e-5
ALONE = [
    ("winkler_plate.py", "winkler_plate.png", "log-linear", 8.2e-4),
    ("beam_in_fire.py", "beam_in_fire.png", "reduced model", 578.8),
    ("closed_forms.py 20", "", "P(G <= 0)", 4.8832),
]
ON_TWO_RANKS = [
    ("dam.py", "dam.png", "Counted", 2.03e-6),
    ("dam_reliability.py", "dam_reliability.png", "total order", 2.89e-6),
    ("elasticity.py", "elasticity.pvd", "skewness", -1.27e-4),
    ("plate_with_hole.py", "plate_with_hole.png", "quantile 0.999", 3.375),
    ("own_code.py", "own_code.png", "kurtosis", 50.79),
    ("duffing.py", "duffing.png", "largest displacement", 0.1193),
    ("beams.py elastic", "beams.png", "alpha", 0.02676),
    ("multilevel.py 4e-4 2e-4", "multilevel.png", "alpha", 0.0254),
]


def command(demo):
    script, *arguments = demo[0].split()
    return [str(ROOT / "demos" / script), *arguments]


def check(demo, printed, folder):
    name, file, line, mean = demo
    assert line in printed, name
    assert (folder / file).exists(), name
    value, error = map(
        float, re.search(r"^mean(?: \[\d+\])? +(\S+) +(\S+)", printed, re.M).groups()
    )
    assert abs(value - mean) < 4 * error + 0.01 * abs(mean), name


def test_the_readmes_demo_runs_and_finds_its_mean(tmp_path):
    check(SHEET_PILE, run(*command(SHEET_PILE), ranks=2, cwd=tmp_path).stdout, tmp_path)


@pytest.mark.parametrize(("demos", "ranks"), [(ON_TWO_RANKS, 2), (ALONE, None)], ids=["two", "one"])
def test_the_other_demos_run_and_find_their_means(demos, ranks, tmp_path):
    commands = json.dumps([command(demo) for demo in demos])
    done = run(ROOT / "tests" / "scripts" / "in_turn.py", commands, ranks=ranks, cwd=tmp_path)
    for demo, printed in zip(demos, json.loads(done.stdout.splitlines()[-1]), strict=True):
        check(demo, printed, tmp_path)
