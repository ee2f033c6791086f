"""The baseline, the problems, and printing."""

import time

import numpy as np
from dolfinx.fem.petsc import LinearProblem

import dolfinx_cvs as cvs

PROBLEMS = {
    "Sheet pile, L = 10 m": cvs.problems.sheet_pile,
    "Sheet pile, L = 2.5 m": lambda: cvs.problems.sheet_pile(2.5),
    "Winkler plate": cvs.problems.winkler_plate,
    "Dam, CoV 120%": cvs.problems.dam,
}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MOMENTS = ("mean", "variance", "third_moment", "fourth_moment")


class Baseline:
    """What a competent user writes: one LinearProblem with a direct solver, reused in a loop."""

    def __init__(self, model, factorisation="lu"):
        self.model = model
        self.problem = LinearProblem(
            *model._solver.forms,
            bcs=model._solver.constraints.bcs,
            u=model.u,
            petsc_options=MUMPS | {"pc_type": factorisation},
            petsc_options_prefix=f"baseline_{factorisation}_",
        )
        self(np.zeros((1, model.dimension)))  # the symbolic factorisation is not timed

    def __call__(self, theta):
        responses = []
        for draw in theta:
            self.model._binding.assign(draw)
            self.problem.solve()
            responses.append(self.model._outputs.evaluate()[0])
        return np.array(responses)


def seconds_per_sample(model, dimension, count, seed=0):
    """Return the CPU time of a sample, drawing included."""
    start = time.process_time()
    model(np.random.default_rng(seed).standard_normal((count, dimension)))
    return (time.process_time() - start) / count


def chosen(cases, arguments):
    part = arguments.only.lower()
    return {name: case for name, case in cases.items() if part in name.lower()}.items()


def estimates(results, order=3):
    """Return the values and standard errors of many results, each of shape (runs, order)."""
    entries = [[getattr(result, name) for name in MOMENTS[:order]] for result in results]
    return np.array([[(e.value, e.std_error) for e in row] for row in entries]).transpose(2, 0, 1)


def header(*columns):
    row(*columns)
    row(*["---"] * len(columns))


def table_line(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def row(*cells):
    print(table_line(cells), flush=True)


def tabulated(columns, comparisons):
    """Print each comparison's ``cells()`` as soon as it is made, and return the comparisons."""
    header(*columns)
    made = []
    for comparison in comparisons:
        row(*comparison.cells())
        made.append(comparison)
    return made


def listed(values, layout):
    return " / ".join(format(value, layout) for value in values)


def gains(values):
    """List ratios to two digits; a dash stands for a method that does not apply."""
    values = np.atleast_1d(values)
    if np.isnan(values).any():
        return "-"
    return " / ".join("over 1e9" if v > 1e9 else f"{float(f'{v:.2g}'):,.13g}" for v in values)
