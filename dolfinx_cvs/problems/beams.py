"""The beams of Blondeel et al., "h- and p-refined multilevel Monte Carlo methods"."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from scipy import stats

import dolfinx_cvs as cvs
from dolfinx_cvs._typing import Array
from dolfinx_cvs.problems.plasticity import moduli, return_mapping, strain

LENGTH, HEIGHT = 2.5, 0.25
CONCRETE, STEEL = stats.gamma(7.1633, scale=4.188e9), stats.gamma(934.2, scale=0.214e9)
# The paper gives neither of these.
HARDENING, LOSS_FACTOR = 2e9, 0.02


def beam_levels(
    case: str = "elastic",
    *,
    refinement: str = "h",
    heterogeneous: bool = True,
    output: str = "deflection",
    frequencies: Any = None,
    comm: Any = None,
) -> cvs.Hierarchy:
    """Return the levels of a plane-stress beam with an uncertain Young's modulus.

    Level 0 has 40 by 4 bilinear cells. Deflections are in metres, positive along the load.

    Args:
        case: ``"elastic"`` or ``"elastoplastic"``, clamped at both ends and loaded at the middle;
            or ``"dynamic"``, a cantilever whose response is the tip's amplitude per newton.
        refinement: ``"h"`` halves the cells, with the field at their midpoints; ``"p"`` raises
            the degree, with the field at the quadrature points.
        heterogeneous: Whether the modulus is a gamma field of 101 terms or one gamma variable.
        output: For the static cases, the ``"deflection"`` of the top middle node; the
            displacement ``"field"``; or a ``"curve"``, which is the deflection at 41 points along
            the top if elastic, and after each of the 100 load steps if elastoplastic.
        frequencies: In hertz, for the dynamic case; by default every 4 Hz from 2 to 398.
        comm: The meshes' communicator.

    Returns:
        A :class:`~dolfinx_cvs.Hierarchy`.

    Examples:
        >>> cvs.problems.beam_levels("elastic", heterogeneous=False)[0].dimension
        1
    """
    for name, value, choices in (
        ("case", case, ("elastic", "elastoplastic", "dynamic")),
        ("refinement", refinement, ("h", "p")),
        ("output", output, ("deflection", "curve", "field")),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be one of {choices}, not {value!r}")
    law = STEEL if case == "elastoplastic" else CONCRETE
    if heterogeneous:
        law = cvs.RandomField(law, cvs.Exponential(0.3), terms=101, correlation="gaussian")

    def build(level: int) -> cvs.Model:
        beam = _Beam(MPI.COMM_SELF if comm is None else comm, refinement, level, law)
        if case == "dynamic":
            return _FrequencyResponse(
                beam, np.arange(2.0, 400, 4) if frequencies is None else frequencies
            )
        return _elastic(beam, output) if case == "elastic" else _elastoplastic(beam, output)

    return cvs.Hierarchy(build, range(7 if refinement == "h" else 6))


class _Beam:
    """The mesh, quadrature and modulus of one level."""

    def __init__(self, comm: Any, refinement: str, level: int, law: Any) -> None:
        split, self.degree = (2**level, 1) if refinement == "h" else (1, level + 1)
        self.name = f"beam, {refinement}-level {level}"
        self.mesh = meshing.create_rectangle(
            comm,
            [[0, 0], [LENGTH, HEIGHT]],
            [40 * split, 4 * split],
            meshing.CellType.quadrilateral,
        )
        points, self.dx = cvs.quadrature_space(self.mesh, 2 * self.degree)
        if isinstance(law, cvs.RandomField):
            space = fem.functionspace(self.mesh, ("DG", 0)) if refinement == "h" else points
            self.young = fem.Function(space, name="Young's modulus")
        else:
            self.young = fem.Constant(self.mesh, law.mean())
        self.parameters = {self.young: law}

    def space(self, components: int = 2) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", self.degree, (components,)))

    def clamps(self, space: fem.FunctionSpace, *ends: float) -> list[fem.DirichletBC]:
        dofs = fem.locate_dofs_geometrical(
            space, lambda x: np.isclose(x[0, :, None], ends).any(axis=1)
        )
        return [fem.dirichletbc(np.zeros(space.dofmap.bs), dofs, space)]

    def section_load(self, v: Any, where: float) -> ufl.Form:
        """Return the work of a unit force that is spread over a cross-section."""
        facets = meshing.locate_entities(self.mesh, 1, lambda x: np.isclose(x[0], where))
        tags = meshing.meshtags(self.mesh, 1, np.sort(facets), 1)
        if where == LENGTH:
            return v[1] / HEIGHT * ufl.ds(1, domain=self.mesh, subdomain_data=tags)
        return ufl.avg(v[1]) / HEIGHT * ufl.dS(1, domain=self.mesh, subdomain_data=tags)

    def stiffness(self, u: Any, v: Any) -> Any:
        elasticity = ufl.as_matrix(np.diag(moduli(0.15)).tolist())
        return self.young * ufl.inner(elasticity * strain(u), strain(v))


def _top(u: fem.Function, x: Any = LENGTH / 2, component: int = 1) -> Any:
    return cvs.PointValue(u, np.stack([x, np.full_like(x, HEIGHT)], axis=-1), component)


def _elastic(beam: _Beam, output: str) -> cvs.Model:
    space = beam.space()
    u, v = fem.Function(space, name="displacement"), ufl.TestFunction(space)
    return cvs.LinearModel(
        beam.stiffness(ufl.TrialFunction(space), v) * beam.dx,
        1e7 * beam.section_load(v, LENGTH / 2),
        bcs=beam.clamps(space, 0.0, LENGTH),
        u=u,
        output={"deflection": _top(u), "curve": _top(u, np.linspace(0, LENGTH, 41)), "field": u}[
            output
        ],
        parameters=beam.parameters,
        name=beam.name,
    )


def _elastoplastic(beam: _Beam, output: str) -> cvs.Model:
    mesh, space = beam.mesh, beam.space()
    u, v = fem.Function(space, name="displacement"), ufl.TestFunction(space)
    stress, tangent, old, new = (
        fem.Function(cvs.quadrature_space(mesh, 2 * beam.degree, shape)[0])
        for shape in ((3,), (3, 3), (4,), (4,))
    )
    points = stress.function_space.element.interpolation_points
    state = cvs.compile_expression(ufl.as_vector([*strain(u), beam.young]), points, mesh)
    dofs = stress.function_space.dofmap.list
    cells = np.arange(len(dofs), dtype=np.int32)

    def update() -> None:
        values = np.empty((dofs.size, 4))
        values[dofs.ravel()] = state.eval(mesh, cells).reshape(-1, 4)
        elastic = values[:, 3:] * moduli(0.25)
        response = return_mapping(
            values[:, :3], old.x.array.reshape(-1, 4), elastic, 240e6, HARDENING
        )
        for function, array in zip((stress, tangent, new), response):
            function.x.array[:] = array.ravel()

    force, width = fem.Constant(mesh, 0.0), 1e-3
    return cvs.NonlinearModel(
        width * ufl.inner(stress, strain(v)) * beam.dx - force * beam.section_load(v, LENGTH / 2),
        J=width * ufl.inner(tangent * strain(ufl.TrialFunction(space)), strain(v)) * beam.dx,
        bcs=beam.clamps(space, 0.0, LENGTH),
        u=u,
        output=u if output == "field" else _top(u),
        parameters=beam.parameters,
        load_steps=(force, (135.0 * np.arange(1, 101)).tolist()),
        history={old: new},
        update=update,
        check=False,
        every_step=output == "curve",
        petsc_options={"snes_rtol": 1e-8},
        name=beam.name,
    )


class _FrequencyResponse(cvs.Model):
    """Solves ``(K (1 + i eta) - omega**2 M) u = f`` for its real and imaginary parts."""

    def __init__(self, beam: _Beam, frequencies: Any) -> None:
        self._frequencies = np.atleast_1d(frequencies)
        self._omega = fem.Constant(beam.mesh, 0.0)
        space = beam.space(4)
        solution = fem.Function(space)
        (real, imaginary), (v, w) = (
            (ufl.as_vector([z[0], z[1]]), ufl.as_vector([z[2], z[3]]))
            for z in (ufl.TrialFunction(space), ufl.TestFunction(space))
        )
        inertia = 2500.0 * self._omega**2 * (ufl.inner(real, v) + ufl.inner(imaginary, w))
        stiffness = beam.stiffness(real - LOSS_FACTOR * imaginary, v)
        stiffness += beam.stiffness(imaginary + LOSS_FACTOR * real, w)
        self._harmonic = cvs.LinearModel(
            (stiffness - inertia) * beam.dx,
            beam.section_load(v, LENGTH),
            bcs=beam.clamps(space, 0.0),
            u=solution,
            output=[_top(solution, LENGTH, 1), _top(solution, LENGTH, 3)],
            parameters=beam.parameters,
            # No one nominal matrix suits all frequencies.
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )
        self.comm = self._harmonic.comm
        super().__init__(self._harmonic.dimension, name=beam.name, batch_size=1)

    def prepare(self) -> None:
        self._harmonic.prepare()

    def review(self) -> Any:
        return self._harmonic.review()

    def evaluate(self, theta: Array) -> Array:
        amplitudes = []
        for frequency in self._frequencies:
            self._omega.value = 2 * np.pi * frequency
            amplitudes.append(np.linalg.norm(self._harmonic(theta), axis=1))
        return np.transpose(amplitudes)
