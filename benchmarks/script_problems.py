"""Textbook problems as a user would write them: nonlinear, time-dependent, or in a rough field.

Their meshes are small, so that a study can repeat them. Every field is whole, not truncated.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import quadrature_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import stats
from ufl import dx, grad, inner

import dolfinx_cvs as cvs
from benchmarks.common import MUMPS

FULL_STEPS = {"snes_linesearch_type": "none"}


def whole_field(law, kernel):
    return cvs.RandomField(law, kernel, variance_fraction=1)


def cellwise(domain):
    return fem.Function(fem.functionspace(domain, ("DG", 0)))


def held(space, where):
    """Return the condition that the unknown vanishes on a part of the boundary."""
    zero = np.zeros(space.value_shape)
    return [fem.dirichletbc(zero, fem.locate_dofs_geometrical(space, where), space)]


def left_edge(x):
    return np.isclose(x[0], 0)


def rubber_strip():
    """The sag of a neo-Hookean strip under its weight, with two uncertain scalars."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 1]], [60, 20])
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, shear, weight = fem.Function(space), fem.Constant(domain, 1.0), fem.Constant(domain, 0.0)
    stretch = ufl.Identity(2) + grad(u)
    swelling = ufl.ln(ufl.det(stretch))
    energy = shear * (inner(stretch, stretch) / 2 - swelling) + 2 * swelling**2 + weight * u[1]
    return cvs.NonlinearModel(
        ufl.derivative(energy * dx, u),
        u=u,
        bcs=held(space, left_edge),
        output=-u[1] / 3 * dx,
        parameters={shear: cvs.lognormal(1, 0.2), weight: stats.uniform(0.003, 0.003)},
        petsc_options=FULL_STEPS,
    )


def membrane_wave():
    """The deflection of a struck membrane after 40 implicit steps, in a field of tension."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 64, 64)
    space, tension = fem.functionspace(domain, ("Lagrange", 1)), cellwise(domain)
    now, last, before = (fem.Function(space) for _ in range(3))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x, t, step = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0), 0.03
    blow = ufl.exp(-(((t - 0.2) / 0.1) ** 2)) * x[0] * x[1]
    inertia, averaged = (u - 2 * last + before) / step**2, (u + 2 * last + before) / 4
    residual = ((inertia - blow) * v + tension * inner(grad(averaged), grad(v))) * dx
    return cvs.LinearModel(
        *ufl.system(residual),
        u=now,
        bcs=held(space, left_edge),
        output=now * dx,
        parameters={tension: whole_field(cvs.lognormal(1, 0.3), cvs.Matern(0.3, nu=1.5))},
        load_steps=(t, step * np.arange(1, 41)),
        history={before: last, last: now},
    )


def yielding_bar():
    """The warping of a bar in antiplane shear, loaded past yield in a field of strength."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
    space, strength = fem.functionspace(domain, ("Lagrange", 1)), cellwise(domain)
    points = fem.functionspace(domain, quadrature_element("triangle", value_shape=(2,), degree=1))
    w, slip, load = fem.Function(space), fem.Function(points), fem.Constant(domain, 0.0)
    v, cell, hardening = ufl.TestFunction(space), dx(degree=1), 0.1
    # Radial return with kinematic hardening, for a shear modulus of one.
    relative = grad(w) - (1 + hardening) * slip
    size = ufl.sqrt(inner(relative, relative) + 1e-14)
    new_slip = slip + ufl.max_value(size - strength, 0) / (1 + hardening) * relative / size
    return cvs.NonlinearModel(
        (inner(grad(w) - new_slip, grad(v)) - load * v) * cell,
        u=w,
        bcs=held(space, left_edge),
        output=w * dx,
        parameters={strength: whole_field(cvs.lognormal(1, 0.2), cvs.Matern(0.3, nu=1.5))},
        load_steps=(load, [0.8, 1.2, 1.5]),
        history={slip: new_slip},
        petsc_options=FULL_STEPS,
    )


def rough_wall():
    """The mean temperature of a heated wall of rough conductivity, by the user's own solver."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 80, 80)
    space, k = fem.functionspace(domain, ("Lagrange", 1)), cellwise(domain)
    u, v, temperature = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    problem = LinearProblem(
        k * inner(grad(u), grad(v)) * dx,
        v * dx,
        u=temperature,
        bcs=held(space, left_edge),
        petsc_options=MUMPS,
        petsc_options_prefix="rough_wall_",
    )
    average = fem.form(temperature * dx)

    def solve():
        problem.solve()
        return fem.assemble_scalar(average)

    field = whole_field(cvs.lognormal(1, 0.8), cvs.Exponential(0.2))
    return cvs.ScriptModel(solve, parameters={k: field})


def phase_separation():
    """The free energy of an Allen-Cahn mixture that separates from a random start."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 22, 22)
    space = fem.functionspace(domain, ("Lagrange", 1))
    phase, last, t, step = fem.Function(space), fem.Function(space), fem.Constant(domain, 0.0), 0.5
    energy = (1e-3 * inner(grad(phase), grad(phase)) + (phase**2 - 1) ** 2 / 4) * dx
    return cvs.NonlinearModel(
        (phase - last) / step * ufl.TestFunction(space) * dx + ufl.derivative(energy, phase),
        u=phase,
        output=energy,
        parameters={last: whole_field(stats.norm(0, 0.1), cvs.Matern(0.15, nu=1.5))},
        load_steps=(t, step * np.arange(1, 7)),
        history={last: phase},
    )


SCRIPTS = {
    "Rubber strip: nonlinear, two scalars": rubber_strip,
    "Struck membrane: 40 linear steps, a field": membrane_wave,
    "Yielding bar: plasticity, a field": yielding_bar,
    "Heated wall: your own solver, a rough field": rough_wall,
    "Phase separation: nonlinear steps, a random start": phase_separation,
}
