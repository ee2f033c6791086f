import re

import pytest
from processes import ROOT, run


@pytest.mark.parametrize(
    ("demo", "ranks", "file", "line", "mean"),
    [
        ("sheet_pile.py", 2, "sheet_pile.png", "CV+S, intervening II", 1.479e-5),
        ("winkler_plate.py", None, "winkler_plate.png", "log-linear", 8.2e-4),
        ("dam.py", 2, "dam.png", "Counted", 2.03e-6),
        ("dam_reliability.py", 2, "dam_reliability.png", "total order", 2.89e-6),
        ("elasticity.py", 2, "elasticity.pvd", "skewness", -1.27e-4),
        ("beam_in_fire.py", None, "beam_in_fire.png", "reduced model", 578.8),
        ("plate_with_hole.py", 2, "plate_with_hole.png", "quantile 0.999", 3.375),
        ("own_code.py", 2, "own_code.png", "kurtosis", 50.79),
        ("duffing.py", 2, "duffing.png", "largest displacement", 0.1193),
        ("closed_forms.py", None, "", "P(G <= 0)", 4.8832),
        ("beams.py elastic", 2, "beams.png", "alpha", 0.02676),
        ("multilevel.py 4e-4 2e-4", 2, "multilevel.png", "alpha", 0.0254),
    ],
)
def test_a_demo_runs_and_finds_its_mean(demo, ranks, file, line, mean, tmp_path):
    script, *arguments = demo.split()
    printed = run(ROOT / "demos" / script, *arguments, ranks=ranks, cwd=tmp_path).stdout
    assert line in printed
    assert (tmp_path / file).exists()
    value, error = map(
        float, re.search(r"^mean(?: \[\d+\])? +(\S+) +(\S+)", printed, re.M).groups()
    )
    assert abs(value - mean) < 4 * error + 0.01 * abs(mean)
