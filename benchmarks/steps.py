"""The cost of time steps, and of calling a script, against hand-written loops.

The machine's speed drifts, so the contenders take turns, and each ratio is the median over the
turns, with its quartiles. Each time is the least CPU time in any turn.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import stats
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, row

STEPS = 50
# The cells along a side, and the samples in one turn.
MESHES = {"small": (16, 10), "medium": (64, 3), "large": (192, 1)}
# Nested dissection is PETSc's default for its own LU, but not for its own Cholesky.
FACTORISATIONS = {
    "LU": ("lu", "petsc", "nd"),
    "Cholesky": ("cholesky", "petsc", "nd"),
    "MUMPS LU": ("lu", "mumps", None),
    "MUMPS Cholesky": ("cholesky", "mumps", None),
}
SCRIPT_CELLS, SCRIPT_STEPS, SCRIPT_SAMPLES = 40, 10, 200  # a call of under 10 ms
SAME = 1e-9  # the largest relative difference between two solvers of one problem


class Slab:
    """The heat equation by backward Euler, with a source and a wall that may change in time."""

    def __init__(self, cells, steps, varying):
        domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        self.space = V = fem.functionspace(domain, ("Lagrange", 1))
        self.kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.kappa.x.array[:] = 1.0
        self.capacity, self.source = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
        self.t, dt = fem.Constant(domain, 0.0), fem.Constant(domain, 0.2 / steps)
        self.times, self.varying = dt.value * np.arange(1, steps + 1), varying
        self.T, self.T_old, self.wall = fem.Function(V), fem.Function(V), fem.Constant(domain, 0.0)
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(self.wall, dofs, V)]
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        source = self.source * ufl.exp(-10 * self.t) if varying else self.source
        conduction = self.kappa * ufl.dot(ufl.grad(u), ufl.grad(v))
        self.a = (self.capacity * u * v + dt * conduction) * ufl.dx
        self.L = (self.capacity * self.T_old + dt * source) * v * ufl.dx
        self.heat = self.T * ufl.dx

    def warm_wall(self):
        self.wall.value = 5 * self.t.value

    def model(self, field):
        return cvs.LinearModel(
            self.a,
            self.L,
            u=self.T,
            bcs=self.bcs,
            output=self.heat,
            parameters={self.kappa: field},
            load_steps=(self.t, self.times),
            history={self.T_old: self.T},
            update=self.warm_wall if self.varying else None,
        )


class Loop:
    """A careful loop: one assembly and factorisation of the matrix, then a vector for each step."""

    def __init__(self, slab, factorisation):
        self.slab = slab
        self.a, self.L, self.heat = fem.form(slab.a), fem.form(slab.L), fem.form(slab.heat)
        self.A, self.b = petsc.create_matrix(self.a), fem.Function(slab.space).x
        kind, package, ordering = FACTORISATIONS[factorisation]
        self.ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self.ksp.setOperators(self.A)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType(kind)
        self.ksp.getPC().setFactorSolverType(package)
        if ordering:
            self.ksp.getPC().setFactorOrdering(ordering)
        self()  # the symbolic factorisation is not timed

    def __call__(self):
        slab, b = self.slab, self.b
        slab.T_old.x.array[:] = 0
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=slab.bcs)
        self.A.assemble()
        packed = [fem.pack_constants(self.a)], [fem.pack_coefficients(self.a)]
        for t in slab.times:
            b.array[:] = 0
            slab.t.value = t
            fem.assemble_vector(b.array, self.L)
            if slab.varying:  # a wall at zero needs no lifting
                slab.warm_wall()
                fem.apply_lifting(
                    b.array, [self.a], [slab.bcs], constants=packed[0], coeffs=packed[1]
                )
            slab.bcs[0].set(b.array)
            self.ksp.solve(b.petsc_vec, slab.T.x.petsc_vec)
            slab.T_old.x.array[:] = slab.T.x.array
        return fem.assemble_scalar(self.heat)


def timed(function, *arguments):
    """Return the CPU time of a call, and what it returns."""
    start = time.process_time()
    returned = function(*arguments)
    return time.process_time() - start, returned


def quartiles(values, layout):
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{middle:{layout}} ({low:{layout}} to {high:{layout}})"


def conductivity():
    return cvs.RandomField(cvs.lognormal(1, 0.5), cvs.SquaredExponential(0.3), terms=20)


def compare_steps(name, cells, count, varying, turns):
    ours, theirs = Slab(cells, STEPS, varying), Slab(cells, STEPS, varying)
    model = ours.model(conductivity())
    theta = np.random.default_rng(0).standard_normal((count, model.dimension))
    fields = []  # the loop is given its fields for nothing
    for draw in theta:
        model(draw[None])
        fields.append(ours.kappa.x.array.copy())

    def by_hand(loop):
        responses = []
        for field in fields:
            theirs.kappa.x.array[:] = field
            responses.append(loop())
        return np.array(responses)

    loops = {kind: Loop(theirs, kind) for kind in FACTORISATIONS}
    trials = np.array([[timed(by_hand, loop)[0] for loop in loops.values()] for _ in range(3)])
    best = list(loops)[trials.min(axis=0).argmin()]
    times = np.array([[timed(by_hand, loops[best])[0], timed(model, theta)[0]] for _ in turns])
    difference = np.abs(model(theta) / by_hand(loops[best]) - 1).max()
    assert difference < SAME, f"{name}: the model and the loop differ by {difference:.0e}"
    row(
        name,
        f"{len(ours.T.x.array):,}",
        best,
        *(f"{seconds / count * 1e3:.1f} ms" for seconds in times.min(axis=0)),
        quartiles(times[:, 0] / times[:, 1], ".2f"),
        f"{difference:.0e}",
    )


def scalars(slab):
    """Return the parameters, and a function that draws and sets them with NumPy alone."""

    def draw(rng):
        slab.capacity.value, slab.source.value = rng.lognormal(-0.02, 0.2), rng.normal(1, 0.2)

    laws = stats.lognorm(0.2, scale=np.exp(-0.02)), stats.norm(1, 0.2)
    return dict(zip((slab.capacity, slab.source), laws)), draw


def truncated_field(slab):
    """The same for a field, with the leading eigenvectors of its covariance at the cells."""
    x = slab.kappa.function_space.tabulate_dof_coordinates()
    covariance = np.log1p(0.25 * np.exp(-cdist(x, x, "sqeuclidean") / 0.3**2))
    values, vectors = eigsh(covariance, 20)
    modes, shift = vectors * np.sqrt(values), -np.log1p(0.25) / 2

    def draw(rng):
        slab.kappa.x.array[:] = np.exp(shift + modes @ rng.standard_normal(20))

    return {slab.kappa: conductivity()}, draw


def compare_script(name, inputs, turns):
    slab = Slab(SCRIPT_CELLS, SCRIPT_STEPS, varying=True)
    loop, (parameters, draw), calls = Loop(slab, "LU"), inputs(slab), []

    def solve():
        seconds, response = timed(loop)
        calls.append(seconds)
        return response

    def bare(seed):
        rng = np.random.default_rng(seed)
        for _ in range(SCRIPT_SAMPLES):
            draw(rng)
            solve()

    def ours(seed):
        cvs.estimate(model, controls=[], n=SCRIPT_SAMPLES, seed=seed, progress=False)

    def whole_and_outside(run, seed):
        calls.clear()
        seconds = timed(run, seed)[0]
        return seconds, seconds - sum(calls)

    model = cvs.ScriptModel(solve, parameters=parameters)
    ours(0)  # the trial calls are made once for a model, and are not timed
    times = np.array([[whole_and_outside(run, turn) for run in (bare, ours)] for turn in turns])
    whole, outside = times.T / SCRIPT_SAMPLES
    row(
        name,
        *(f"{seconds * 1e3:.2f} ms" for seconds in whole.min(axis=1)),
        quartiles(whole[1] / whole[0] - 1, "+.1%"),
        quartiles((outside[1] - outside[0]) / whole[0], "+.1%"),
    )


def main(arguments):
    turns = range(arguments.runs or 7)
    print(f"One sample of the heat equation, {STEPS} steps, as a `LinearModel`:\n")
    header("case", "unknowns", "loop's solver", "loop", "ours", "faster", "relative difference")
    cases = {
        f"{size}, {'varying' if varying else 'constant'} load": (*MESHES[size], varying)
        for size in MESHES
        for varying in (False, True)
    }
    for name, case in chosen(cases, arguments):
        compare_steps(name, *case, turns)

    print(f"\nOne of {SCRIPT_SAMPLES} samples of a `ScriptModel`:\n")
    header("case", "bare loop", "ours", "overhead", "overhead outside the calls")
    cases = {"script, two scalars": scalars, "script, field of 20 terms": truncated_field}
    for name, inputs in chosen(cases, arguments):
        compare_script(name, inputs, turns)
