"""Whole fields on large meshes: their law, their memory, and their speed beside GSTools'.

Each case runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from scipy import stats

import dolfinx_cvs as cvs
from benchmarks.common import chosen, header, row
from dolfinx_cvs.runtime.threads import one_blas_thread

# Dimension, cells along a side, cell type, correlation length.
CASES = {
    "square, 250,000 quadrilaterals": (2, 500, "quadrilateral", 0.02),
    "square, 250,632 triangles": (2, 354, "triangle", 0.02),
    "cube, 250,047 hexahedra": (3, 63, "hexahedron", 0.1),
    "cube, 257,250 tetrahedra": (3, 35, "tetrahedron", 0.1),
}
LAW = cvs.lognormal(1.0, 0.5)
LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


def diffusion(axes, side, cell_type, length):
    create = meshing.create_unit_square if axes == 2 else meshing.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[side] * axes, meshing.CellType[cell_type])
    space = fem.functionspace(mesh, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    model = cvs.LinearModel(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, left, space)],
        u=uh,
        output=uh * ufl.dx,
        parameters={k: cvs.RandomField(LAW, cvs.Exponential(length), variance_fraction=1)},
    )
    return model, k.function_space.tabulate_dof_coordinates()[:, :axes]


def pairs_at_all_lags(x, length):
    """Return sets of pairs of points, from neighbours to five correlation lengths apart."""
    from scipy.spatial import KDTree

    generator, tree = np.random.default_rng(0), KDTree(x)
    first = generator.choice(len(x), 50_000)
    sets = [(first, tree.query(x[first], k=2)[1][:, 1])]
    for lag in (0.25, 0.5, 1, 2, 5):
        directions = generator.standard_normal(x[first].shape)
        steps = lag * length * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        sets.append((first, tree.query(x[first] + steps)[1]))
    return sets


def largest_error(samples, truth):
    """Return the largest error of some means over the samples, and its standard error."""
    errors = np.mean(samples, axis=0) - truth
    worst = np.argmax(np.abs(errors))
    return f"{errors[worst]:+.2%} ± {stats.sem(samples)[worst]:.2%}"


def seconds(function, count):
    times = []
    for i in range(count):
        start = time.process_time()
        function(i)
        times.append(time.process_time() - start)
    return np.median(times)


def gstools_seconds(x, length):
    try:
        import gstools
    except ImportError:
        return np.nan
    gstools.config.NUM_THREADS = 1
    generator = gstools.SRF(gstools.Exponential(dim=x.shape[1], len_scale=length))
    return seconds(lambda seed: generator(x.T, seed=seed), 2)


@one_blas_thread()
def measure(case, runs):
    start = time.process_time()
    model, x = diffusion(*case)
    theta = np.random.default_rng(1).standard_normal((runs, 1, model.dimension))
    model.physical(theta[0])
    setup = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    pairs, shares, moments, products = pairs_at_all_lags(x, case[-1]), [], [], []
    for draw in theta:
        values = model.physical(draw)[0][0]
        standard = (values - LAW.mean()) / LAW.std()
        shares.append((values[:, None] < LAW.ppf(LEVELS)).mean(axis=0))
        moments.append([values.mean() / LAW.mean(), (standard**2).mean()])
        products.append([(standard[i] * standard[j]).mean() for i, j in pairs])
    kernel = [np.exp(-np.linalg.norm(x[i] - x[j], axis=1) / case[-1]).mean() for i, j in pairs]

    model.prepare()
    sample = seconds(lambda i: model.physical(theta[i]), 5)
    solve = seconds(lambda i: model(theta[i]), 5) - sample
    peer = gstools_seconds(x, case[-1])
    return (
        f"{setup:.0f} s, {peak:.0f} MB",
        largest_error(moments, 1.0),
        largest_error(shares, LEVELS),
        largest_error(products, kernel),
        f"{sample:.2f} s",
        f"{sample / solve:.2f}",
        "not installed" if np.isnan(peer) else f"{peer / sample:.0f}",
    )


def bar(runs):
    """Return the gain on the end of a bar under a unit force, whose mean is that of 1 / k."""
    mesh = meshing.create_unit_interval(MPI.COMM_SELF, 50)
    space = fem.functionspace(mesh, ("Lagrange", 2))
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    model = cvs.LinearModel(
        k * u.dx(0) * v.dx(0) * ufl.dx,
        v * ufl.ds,
        bcs=[fem.dirichletbc(0.0, left, space)],
        u=uh,
        output=cvs.PointValue(uh, [1.0]),
        parameters={k: cvs.RandomField(LAW, cvs.Exponential(0.3), variance_fraction=1)},
    )
    results = [cvs.estimate(model, n=300, seed=seed) for seed in range(runs)]
    errors = np.array([result.mean.value - 1.25 for result in results])
    covered = np.mean(np.abs(errors) < [1.96 * result.mean.std_error for result in results])
    variance = np.mean([result.variance.value for result in results])
    cost = np.mean([result.equivalent_solves for result in results])
    print(
        f"\nBar, {runs} runs of 300 solves: mean {1.25 + errors.mean():.5f} ± "
        f"{stats.sem(errors):.5f}, coverage {covered:.0%}, "
        f"gain by the true error {variance / np.mean(errors**2) / cost:.0f}"
    )


def main(arguments):
    header(
        "mesh",
        "model's set-up",
        "mean and variance",
        "distribution function",
        "correlation",
        "a field",
        "of a solve",
        "faster than GSTools",
    )
    for name, case in chosen(CASES, arguments):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row(name, *process.submit(measure, case, arguments.runs or 400).result())
    bar(arguments.runs or 200)
