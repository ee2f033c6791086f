"""Write fields of several elements, whose mean is 2 x and whose standard deviation is 0.2 x."""

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from scipy import stats

import dolfinx_cvs as cvs

mesh = meshing.create_unit_square(MPI.COMM_WORLD, 6, 6)
x, factor = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 1.0)
for name, element, exact in (
    ("linear", ("Lagrange", 1), x[0]),
    ("quadratic", ("Lagrange", 2), x[0]),
    ("cells", ("DG", 0), x[0]),
    ("vector", ("Lagrange", 1, (2,)), x),
):
    space = fem.functionspace(mesh, element)
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    a, load = ufl.inner(u, v) * ufl.dx, factor * ufl.inner(exact, v) * ufl.dx
    model = cvs.LinearModel(a, load, u=uh, output=uh, parameters={factor: stats.norm(2, 0.2)})
    result = cvs.estimate(model, [cvs.controls.linear(model)], n=30, weights=1.0, seed=1)
    for suffix in ("pvd", "xdmf", "bp"):
        result.write_fields(f"{name}.{suffix}")
