"""Reduced bases: from sensitivities, from adjoint solutions, and by a greedy search.

The first and the last follow Acevedo's thesis, "Estimación de las estadísticas de segundo orden de
modelos de elementos finitos estocásticos por medio de la técnica control variates", section 2.2.
Vectors are the rows of local arrays, ghosts included.
"""

from __future__ import annotations

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.derivatives import FormDerivatives
from dolfinx_cvs.fem.reduction.boundary import BoundaryPatterns
from dolfinx_cvs.fem.solvers.linear import LinearSolver
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.runtime.parallel import summed
from dolfinx_cvs.statistics.power_sums import nonzero

RANK_TOLERANCE = 1e-5  # of the solution; its square is near the rounding of the Gram matrix
CANDIDATES = (
    8  # draws for each greedy step: each costs an assembly, and more hardly find worse ones
)
GREEDY_TOLERANCE = 1e-5  # of the load; the output's error is then about its square
MOST_ADJOINTS = (
    4  # outputs that get their own; beyond, their vectors would crowd out the solution's
)


class Basis:
    """An orthonormal basis of solutions that vanish where Dirichlet conditions hold.

    A symmetric, definite operator is tested with the basis itself. For any other, Galerkin's
    method can be unstable, so the test vectors are those that make the nominal reduced matrix the
    identity.

    Attributes:
        vectors: The basis.
        boundary: The patterns of the Dirichlet values.
        lifts: The nominal extension of each pattern.
    """

    def __init__(self, solver: LinearSolver, derivatives: FormDerivatives) -> None:
        self._solver, self._derivatives, self._comm = solver, derivatives, solver.unknowns.comm
        system = derivatives.at_nominal()
        self._system, self._fixed = system, solver.constraints.fixed
        self._matrix = system.pattern.matrix(solver.assemble()[0])
        self.boundary = BoundaryPatterns(derivatives.binding, solver.constraints, system.owned)
        lifts = [g + system.solve(-(self._matrix @ g)) for g in self.boundary.patterns]
        self.lifts = np.reshape(lifts, self.boundary.patterns.shape)
        self.vectors = np.empty((0, len(self._fixed)))
        primal = np.vstack([derivatives.solution, derivatives.tangents])
        self._weights = None
        free = self._homogeneous(primal)
        energy = np.linalg.eigvalsh(self._inner(free, free))
        definite = system.diagonal.min()[1] > 0 and energy[0] >= -1e-9 * energy[-1]
        if not (system.symmetric and definite):
            self._weights = self._balanced_weights(primal)
        self._scale = np.sqrt(np.abs(np.diag(self._inner(primal, primal))).max()) or 1.0

    def add_sensitivities(self, order: int, adjoint: bool, most: int) -> None:
        """Span the nominal solution and its derivatives, compressed to at most ``most`` vectors."""
        derivatives = self._derivatives
        self._extend(self._homogeneous(derivatives.solution[None]) / self._scale, 1)
        rows = [derivatives.tangents] if order else []
        if order == 2:
            variables = range(derivatives.binding.dimension)
            rows.append(np.array([derivatives.curvature(i) for i in variables]) / 2)
        rows = [self._homogeneous(part) / self._scale for part in rows]
        if adjoint:
            for weights in self.output_weights():
                dual = self._adjoint_rows(weights, order)
                if len(self.vectors) < most:
                    self._extend(dual[:1], 1)
                rows.append(dual[1:])
        if rows:
            self._extend(np.vstack(rows), most - len(self.vectors))

    def add_greedy(self, size: int) -> None:
        """Add the solutions of the draws with the largest residuals, up to ``size`` vectors."""
        binding, u = self._derivatives.binding, self._solver.unknowns.function
        draws = RandomDraws(0, "greedy", binding.dimension)
        for step in range(size - len(self.vectors)):
            candidates = draws(step * CANDIDATES, (step + 1) * CANDIDATES)
            candidates = binding.inputs.without_remainders(candidates)
            residuals = [self._residual(theta) for theta in candidates]
            if max(residuals) < GREEDY_TOLERANCE:
                return
            self._derivatives.solve(candidates[np.argmax(residuals)])
            solution = u.x.array[None]
            norm = np.sqrt(abs(self._inner(solution, solution).item())) or 1.0
            self._extend(self._homogeneous(solution) / norm, 1)

    def test_vectors(self) -> Array:
        """Return the vectors that the equations are tested with."""
        if self._weights is None:
            return self.vectors
        system = self._derivatives.at_nominal()
        rows = [system.solve(self._weights * v, transpose=True) for v in self.vectors]
        return np.reshape(rows, self.vectors.shape)

    def coefficients(self, solution: Array) -> Array:
        """Return a solution's coefficients on the vectors and then on the lifts."""
        free = self._inner(self.vectors, self._homogeneous(solution[None]))[:, 0]
        return np.concatenate([free, self._on_lifts(solution[None])[0]])

    def output_weights(self) -> Array:
        """Return the sums of outputs, in units of their spreads, to solve adjoints for."""
        spread = np.linalg.norm(self._derivatives.gradient, axis=1)
        if len(spread) > MOST_ADJOINTS:
            return self._derivatives.value[None] / (np.abs(self._derivatives.value) @ spread or 1.0)
        return np.diag(1 / np.where(spread > 0, spread, 1.0))

    def _on_lifts(self, rows: Array) -> Array:
        boundary = self.boundary.patterns[:, : self._system.owned]
        products = summed(self._comm, rows[:, : self._system.owned] @ boundary.T)
        return products / summed(self._comm, (boundary**2).sum(axis=1))

    def _homogeneous(self, rows: Array) -> Array:
        return np.where(self._fixed, 0.0, rows - self._on_lifts(rows) @ self.lifts)

    def _balanced_weights(self, primal: Array) -> Array:
        """Return weights on the owned unknowns that give all parts of a mixed solution one size."""
        space, owned = self._solver.unknowns.space, self._system.owned
        weights = np.ones(len(self._fixed))
        if space.ufl_element().is_mixed:
            for i in range(space.num_sub_spaces):
                dofs = np.unique(space.sub(i).dofmap.list)
                weights[dofs] = 1 / (
                    summed(self._comm, (primal[:, dofs[dofs < owned]] ** 2).sum()) or 1.0
                )
        weights[owned:] = 0.0
        return weights

    def _adjoint_rows(self, weights: Array, order: int) -> Array:
        """Return what puts an adjoint solution and its derivatives among the test vectors."""
        derivatives, system = self._derivatives, self._system
        rows = (
            derivatives.adjoint_tangents(weights)
            if order
            else derivatives.adjoint(weights)[0][None]
        )
        if self._weights is not None:
            metric = np.where(self._weights > 0, self._weights, 1.0)
            rows = np.array(
                [system.spread(system.accumulate(self._matrix.T @ r) / metric) for r in rows]
            )
            if system.null_space is not None:
                rows = np.array([system.null_space.removed(row) for row in rows])
        # The adjoint of an energy is rounding error, which must not be scaled up to a vector.
        norm = np.sqrt(abs(self._inner(rows[:1], rows[:1]).item()))
        return rows / max(norm, 0.1 / self._scale)

    def _extend(self, rows: Array, most: int) -> None:
        """Add the leading principal directions of what the basis misses of ``rows``."""
        # Unequal weights break the ties that a symmetric problem has.
        rows = rows * (1 + 0.01 * np.sin(1.0 + np.arange(len(rows))))[:, None]
        for tolerance in (RANK_TOLERANCE, 0.5):  # the second pass removes the rounding of the first
            rows = rows - self._inner(rows, self.vectors) @ self.vectors
            values, combinations = np.linalg.eigh(self._inner(rows, rows))
            kept = np.flatnonzero(values > tolerance**2)[::-1][: max(most, 0)]
            rows = (combinations[:, kept] / np.sqrt(values[kept])).T @ rows
        self.vectors = np.vstack([self.vectors, rows])

    def _residual(self, theta: Array) -> float:
        """Return the least relative residual that the basis can leave for a draw."""
        system = self._system
        self._derivatives.binding.assign(theta)
        entries, load, boundary = self._solver.assemble()
        matrix = system.pattern.matrix(entries)
        lifted = self._on_lifts(boundary[None])[0] @ self.lifts - boundary
        columns = (matrix @ np.vstack([self.vectors, lifted]).T).T
        rows = np.array(
            [system.accumulate(row) for row in (*columns[:-1], load - columns[-1], load)]
        )
        if self._weights is None:  # nearer the energy norm, where coefficients differ widely
            rows /= np.sqrt(nonzero(np.abs(system.accumulate(matrix.diagonal()))))
        gram = summed(self._comm, rows @ rows.T)
        fitted = np.linalg.lstsq(gram[:-2, :-2], gram[:-2, -2], rcond=1e-14)[0]
        left = rows[-2] - fitted @ rows[:-2]
        return float(np.sqrt(summed(self._comm, left @ left) / (gram[-1, -1] or 1.0)))

    def _inner(self, a: Array, b: Array) -> Array:
        image = self._matrix @ b.T if self._weights is None else (b * self._weights).T
        return summed(self._comm, a @ image)
