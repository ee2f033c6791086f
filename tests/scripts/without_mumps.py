"""Estimate with each direct solver in turn, as if PETSc had been built without the better ones."""

import json
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx import mesh as meshing

import dolfinx_cvs as cvs
from dolfinx_cvs.fem.solvers import petsc


def advection(cells):
    mesh = meshing.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space, k = fem.functionspace(mesh, ("Lagrange", 1)), fem.Constant(mesh, 1.0)
    u, v, solution = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    a = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + 8 * u.dx(0) * v) * ufl.dx
    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    return cvs.LinearModel(
        a,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, wall, space)],
        u=solution,
        output=solution * ufl.dx,
        parameters={k: cvs.lognormal(1.0, 0.2)},
    )


def darcy(is_nonlinear):
    mesh = meshing.create_unit_square(MPI.COMM_WORLD, 6, 6)
    parts = [element("RT", mesh.basix_cell(), 1), element("DG", mesh.basix_cell(), 0)]
    space, k = fem.functionspace(mesh, mixed_element(parts)), fem.Constant(mesh, 1.0)
    w, (tau, v) = fem.Function(space), ufl.TestFunctions(space)
    flux, p = ufl.split(w) if is_nonlinear else ufl.TrialFunctions(space)
    a = (ufl.dot(flux, tau) / k - p * ufl.div(tau) - ufl.div(flux) * v) * ufl.dx
    shared = {"u": w, "output": w[2] * ufl.dx, "parameters": {k: cvs.lognormal(1e-6, 2e-7)}}
    if is_nonlinear:
        return cvs.NonlinearModel(a + v * ufl.dx, **shared)
    return cvs.LinearModel(a, -v * ufl.dx, **shared)


CASES = {
    "advection": lambda: advection(8),
    "advection, iterated": lambda: advection(50),
    "mixed": lambda: darcy(False),
    "mixed, Newton": lambda: darcy(True),
}
WITHOUT_PIVOTING = {"mat_superlu_dist_rowperm": "NOROWPERM"}
BUILDS = ("mumps", {}), ("superlu_dist", {}), ("superlu_dist", WITHOUT_PIVOTING), ("none", {})
found = {}
for package, options in BUILDS:
    if package == "none" or petsc.has_package(package):
        with mock.patch.object(petsc, "has_package", package.__eq__), petsc.options_set(options):
            for name, build in CASES.items():
                model = build()
                result = cvs.estimate(model, n=32, m=256, sampler="mc", seed=1, progress=False)
                slope = model.differentiate().gradient.item()
                difference = np.diff(model(np.array([[-1e-3], [1e-3]]))).item() / 2e-3
                entry = [result.mean.value, len(result.models), slope / difference]
                found.setdefault(name, []).append(entry)
                model.close()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
