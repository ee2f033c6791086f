"""Run models that differ between the ranks, or that communicate, and print what happens."""

import gc
import json
import time
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from small_models import bar, model_of

import dolfinx_cvs as cvs

gc.freeze()  # or each collection would search all that was imported
world = MPI.COMM_WORLD
last = world.rank == world.size - 1
LAW = [cvs.lognormal(1, 0.5)]


def users_solver(comm, reduce=True, load=1.0):
    """A function that solves a bar on its own, and returns 1 / k times the load."""
    pieces, k, force = bar(comm=comm)
    force.value = load
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        pieces.a,
        pieces.L,
        bcs=pieces.bcs,
        u=pieces.u,
        petsc_options=options,
        petsc_options_prefix="user_",
    )
    twice_the_mean = fem.form(2 * pieces.u * ufl.dx)

    def solve(x):
        responses = []
        for (k.x.array[:],) in x:
            problem.solve()
            local = fem.assemble_scalar(twice_the_mean)
            responses.append(comm.allreduce(local) if reduce else local)
        return responses

    return solve


def sweep(load=1.0, length=1.0, std=0.5, kernel=None):
    pieces, k, force = bar(length=length)
    force.value, law = load, cvs.lognormal(1, std)
    return model_of(
        pieces, parameters={k: cvs.RandomField(law, kernel, terms=2) if kernel else law}
    )


def function(f, **options):
    return cvs.FunctionModel(f, LAW, **options)


team = cvs.split(world, 2)
hidden = SimpleNamespace(inner=SimpleNamespace(deeper=SimpleNamespace(comm=world)))
noise, threshold = np.random.default_rng(world.rank), 2.0 + last
shared_solver = users_solver(world)
models = {
    "declared": lambda: function(users_solver(world), comm=world),
    "teams": lambda: function(users_solver(team), comm=team),
    "each alone": lambda: function(users_solver(MPI.COMM_SELF)),
    "same finite elements": sweep,
    "mentions the rank": lambda: function(lambda x: 1 / x[:, 0] + 0 * world.rank),
    "noisy": lambda: function(lambda x: 1 / x[:, 0] + 0.1 * noise.normal(size=len(x))),
    "undeclared": lambda: function(users_solver(world)),
    "undeclared count": lambda: function(lambda x: np.greater(shared_solver(x), 2.5)),
    "broadcasts": lambda: function(lambda x: 1 / hidden.inner.deeper.comm.bcast(x)[:, 0]),
    "not summed": lambda: function(users_solver(world, reduce=False), comm=world),
    "other load": lambda: sweep(load=1 + 1e-4 * last),
    "other mesh": lambda: sweep(length=1.0 + last),
    "other law": lambda: sweep(std=0.5 + last),
    "other kernel": lambda: sweep(kernel=cvs.Exponential(1.0 + last)),
    "other load inside": lambda: function(users_solver(MPI.COMM_SELF, load=1.0 + last)),
    "other threshold": lambda: function(lambda x: x[:, 0] > threshold),
}
outcomes = {}
for name, build in models.items():
    try:
        mean = cvs.estimate(build(), [], n=200, seed=1).mean
        outcomes[name] = mean.value, mean.std_error
    except ValueError as error:
        outcomes[name] = str(error)
    gc.collect()  # on all ranks at once, since a LinearProblem's destructor is collective
for _ in range(8):  # none is taken for a shared mesh, or for another model
    cvs.estimate(function(lambda x: x[:, 0] + noise.normal(size=len(x)) > 1), n=50, seed=1)
survives = function(lambda x: x[:, 0] < 100 * threshold)
outcomes["always one"] = cvs.estimate(survives, n=50, seed=1).warnings
slow = function(lambda x: time.sleep(0.03) or x[:, 0] > 0.9 + 1e-3 * last)
outcomes["slow count"] = cvs.estimate(slow, n=50, seed=1).warnings
own = cvs.estimate(sweep(load=1.0 + last), [], n=200, seed=1, comm=MPI.COMM_SELF).mean.value
outcomes["own study"] = own / (1.0 + last)


def free_communicators():
    gc.collect()
    held = []
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    return len([comm.Free() for comm in held])


pieces = bar(comm=world)[0]
residual = ufl.action(pieces.a, pieces.u) - pieces.L
shared = {name: getattr(pieces, name) for name in ("u", "bcs", "output", "parameters")}
free = []
for _ in range(4):
    cvs.estimate(model_of(pieces), n=60, m=60, seed=1)
    cvs.estimate(cvs.NonlinearModel(residual, **shared), n=12, seed=1)
    free.append(free_communicators())
outcomes["communicators lost"] = free[1] - free[-1]

everyone = world.gather(outcomes)
if world.rank == 0:
    print(json.dumps(everyone))
