"""The README's table, after the tables of docs/benchmarks.md that it is drawn from.

With ``--write``, their rows replace those of the same first cell in both pages.
"""

import time
from pathlib import Path

import numpy as np

from benchmarks import efficiency, indices, rare_kriging, scripts
from benchmarks.common import gains, header, row, table_line, tabulated

ROOT = Path(__file__).parents[1]
COLUMNS = ("Question", "dolfinx_cvs", "Best rival", "Winner")
SHEET_PILES = {
    "Sheet pile, L = 10 m": "a smooth soil of 10 variables",
    "Sheet pile, L = 2.5 m": "a rough soil of 109 variables",
}
EVENTS = ("RP8", "RP14", "RP38", "RP53", "Four branches")
TIE = 2.0  # a gain from eight runs is uncertain by about this factor


def winner(ours, theirs, rival):
    """Name the side with the larger figure of merit, unless the two are too close to tell."""
    if max(ours, theirs) < TIE * min(ours, theirs):
        return "A tie"
    return "dolfinx_cvs" if ours > theirs else rival


def gain_row(question, found, moment=0):
    """Compare gains, by default on the mean; ours is the lower of its two measures."""
    ours = min(np.ravel(found.by_scatter)[moment], np.ravel(found.by_error_bars)[moment])
    peers = {name: np.ravel(gain)[moment] for name, gain in found.peers.items()}
    name = max(peers, key=lambda name: np.nan_to_num(peers[name]))
    rival = name.removesuffix(" of the logarithm").capitalize()
    return question, gains(ours), f"{rival}: {gains(peers[name])}", winner(ours, peers[name], rival)


def solver_row(found):
    ratios = " and ".join(gains(pile.of_solver) for pile in found)
    best = winner(np.exp(np.mean([np.log(pile.of_solver) for pile in found])), 1, "MUMPS")
    return "The solver alone, in those two soils", ratios, "`LinearProblem` with MUMPS: 1", best


def rare_row(found):
    def summary(scores):
        calls, errors, coverage = np.transpose([(s.calls, s.error, s.coverage) for s in scores])
        return (
            f"{calls.min():,.0f} to {calls.max():,.0f} calls, errors of {errors.min():.1%} to "
            f"{errors.max():.1%}, coverage {coverage.mean():.0%}"
        )

    def merit(scores):  # an error over the tolerance costs calls as it would in sampling
        return 1 / np.mean([s.calls * max(s.error / 0.05, 1) ** 2 for s in scores])

    ours, theirs = [event.ours for event in found], [event.kriging for event in found]
    return (
        "Five public rare events in 2 to 7 variables, to 5%",
        summary(ours),
        f"Active-learning kriging: {summary(theirs)}",
        winner(merit(ours), merit(theirs), "Kriging"),
    )


def index_row(ours, chaos, _):
    return (
        "Sobol' indices of Ishigami's function",
        f"{ours.calls:,.0f} calls, error {ours.error:.2g}, coverage {ours.coverage:.0%}",
        f"{chaos.name}: as many calls, error {chaos.error:.2g}",
        winner(1 / ours.error, 1 / chaos.error, "Chaos"),
    )


def rewrite(page, columns, rows):
    """Put rows into the table of a page that has these columns, and keep its other rows."""
    lines, fresh = page.read_text().split("\n"), {cells[0]: table_line(cells) for cells in rows}
    if table_line(columns) not in lines:
        raise SystemExit(f"{page} has no table that begins {table_line(columns)}")
    end = lines.index(table_line(columns)) + 2
    while lines[end].startswith("|"):
        lines[end] = fresh.pop(lines[end].split("|")[1].strip(), lines[end])
        end += 1
    lines[end:end] = fresh.values()
    page.write_text("\n".join(lines))


def main(arguments):
    def measured(study, cases=None):
        runs = arguments.runs or study.RUNS
        made = (study.compare(case, runs) for case in cases) if cases else study.compare(runs)
        found = tabulated(study.COLUMNS, made)
        print()
        details.append((study.COLUMNS, [comparison.cells() for comparison in found]))
        return found

    details, start = [], time.process_time()
    piles = measured(efficiency, SHEET_PILES)
    rows = [
        *(
            gain_row(f"Sheet pile in {SHEET_PILES[pile.name]}: {name}", pile, moment)
            for pile in piles
            for moment, name in enumerate(("mean", "variance"))
        ),
        solver_row(piles),
        *(gain_row(script.name, script) for script in measured(scripts, scripts.SCRIPTS)),
        rare_row(measured(rare_kriging, EVENTS)),
        index_row(*measured(indices)),
    ]
    header(*COLUMNS)
    for cells in rows:
        row(*cells)
    print(f"\nThat took {(time.process_time() - start) / 60:.1f} minutes of CPU time.")
    if arguments.write:
        rewrite(ROOT / "README.md", COLUMNS, rows)
        for table in details:
            rewrite(ROOT / "docs" / "benchmarks.md", *table)
        print("The tables are updated. Check that the sentences about them still hold.")
