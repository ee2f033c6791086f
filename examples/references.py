"""The examples' means and variances, found with NumPy, SciPy and each script's own ``solve``.

Nothing here imports dolfinx_cvs. The references need the whole mesh on one rank.
"""

import contextlib
import io
import itertools
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

MARKER = "# ---- Added for the uncertainty ----\n"
REPLICATES = 16  # of a Sobol' sequence: enough for their scatter to serve as a standard error
SOLVER_ERROR = 1e-9  # relative; no reference is taken to be closer than this


class Script:
    """An example, run as far as its marker.

    Attributes:
        name: The name of its file, without the suffix.
        variables: Its global variables.
    """

    def __init__(self, name, cells=None):
        self.name, self.variables = name, SimpleNamespace(__name__="__main__")
        self._path = Path(__file__).with_name(f"{name}.py")
        own, added = self._path.read_text().split(MARKER)
        self._added = "\n" * (own.count("\n") + 1) + added  # keeps the line numbers
        arguments = [str(self._path)] + ([] if cells is None else [str(cells)])
        with mock.patch.object(sys, "argv", arguments):
            self._run(own)

    def estimate(self):
        """Run the lines after the marker, and return their result."""
        self._run(self._added)
        return self.variables.result

    def _run(self, source):
        with contextlib.redirect_stdout(io.StringIO()):
            exec(compile(source, self._path, "exec"), vars(self.variables))


@dataclass
class Moments:
    """The means (first row) and variances (second row) of the outputs, and their errors."""

    values: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, result):
        """Return those of an example's result."""
        parts = [result[name] for name in result.names] or [result]
        rows = [part.mean for part in parts], [part.variance for part in parts]
        values = [[estimate.value for estimate in row] for row in rows]
        errors = [[estimate.std_error for estimate in row] for row in rows]
        return cls(np.array(values), np.array(errors))

    def deviations(self, reference):
        """Return the differences from a reference, in combined standard errors."""
        errors = np.hypot(self.errors, reference.errors) + SOLVER_ERROR * np.abs(reference.values)
        return (self.values - reference.values) / errors


class Loop:
    """The script's own loop over draws of standard normal variables.

    Attributes:
        seconds: The CPU time of each solve so far, without that of setting the coefficients.
    """

    def __init__(self, script):
        self._variables, self.seconds = script.variables, []
        self._case = CASES[script.name](script.variables)

    def __call__(self, draws):
        """Return the outputs, with shape ``(draws, outputs)``."""
        responses = []
        for values in self._case.physical(np.asarray(draws, dtype=float)):
            self._case.assign(values)
            start = time.process_time()
            response = self._variables.solve()
            self.seconds.append(time.process_time() - start)
            responses.append(list(response.values()) if isinstance(response, dict) else [response])
        return np.array(responses)

    def reference(self, points=128):
        """Return the moments; for a field, from ``points`` draws in each of the replicates."""
        return self._case.moments(self, points)


class Scalars:
    """A few scalars, integrated by a Gauss-Hermite rule. Its error is the gap to a coarser rule.

    Args:
        laws: For each Constant, a map from a standard normal variable to its value.
        order: The nodes along each axis.
        correlation: That of the first two normal variables.
    """

    def __init__(self, laws, order=12, correlation=0.0):
        self.laws, self.order, self.correlation = laws, order, correlation

    def physical(self, z):
        if r := self.correlation:
            z = z.copy()
            z[:, 1] = r * z[:, 0] + np.sqrt(1 - r**2) * z[:, 1]
        return np.transpose([law(column) for law, column in zip(self.laws.values(), z.T)])

    def assign(self, values):
        for constant, value in zip(self.laws, values):
            constant.value = value

    def moments(self, loop, points):
        found = []
        for order in (self.order, self.order - 2):
            nodes, weights = gauss_hermite(order, len(self.laws))
            responses = loop(nodes)
            mean = weights @ responses
            found.append(np.array([mean, weights @ (responses - mean) ** 2]))
        return Moments(found[0], np.abs(found[0] - found[1]))


class Materials(Scalars):
    """The same for a cellwise Function with one value for each tag."""

    def __init__(self, function, tags, laws):
        super().__init__(laws)
        self.function, self.tags = function, tags

    def assign(self, values):
        for tag, value in zip(self.laws, values):
            self.function.x.array[self.tags.find(tag)] = value


class Product(Scalars):
    """Independent scalars, to a product of whose powers the response is proportional.

    Args:
        laws: As for :class:`Scalars`.
        means: The mean of each factor, in units of its value when its normal variable is zero.
        squares: The same for the mean of its square.
    """

    def __init__(self, laws, means, squares):
        super().__init__(laws)
        self.mean, self.square = np.prod(means), np.prod(squares)

    def moments(self, loop, points):
        centre = loop(np.zeros((points, len(self.laws))))[0]  # repeated, to time the solve
        values = np.array([centre * self.mean, centre**2 * (self.square - self.mean**2)])
        return Moments(values, np.zeros_like(values))


class Settlement(Product):
    """The same where the second scalar is the last component of a vector."""

    def assign(self, values):
        modulus, shift = self.laws
        modulus.value, shift.value[-1] = values


class Field:
    """A whole log-normal field, from every eigenvector of its logarithm's covariance at the nodes.

    Args:
        function: The Function that holds it.
        mean: Its mean.
        std: Its standard deviation.
        kernel: Its correlation as a function of the distance.
        where: A marker of the nodes to set; by default all.
        reset: Functions to set to zero before each solve.
    """

    def __init__(self, function, mean, std, kernel, where=None, reset=()):
        x = function.function_space.tabulate_dof_coordinates()
        self.function, self.reset = function, reset
        self.nodes = np.arange(len(x)) if where is None else np.flatnonzero(where(x.T))
        distances = cdist(x[self.nodes], x[self.nodes])
        values, vectors = np.linalg.eigh(np.log1p((std / mean) ** 2 * kernel(distances)))
        assert values[0] > -1e-9 * values[-1], "no log-normal field has this correlation"
        self.factor = (vectors * np.sqrt(values.clip(0)))[:, ::-1].copy()
        self.median = lognormal(mean, std)(0.0)

    def physical(self, z):
        return self.median * np.exp(z @ self.factor.T)

    def assign(self, values):
        self.function.x.array[self.nodes] = values
        for function in self.reset:
            function.x.array[:] = 0

    def moments(self, loop, points):
        responses = []
        for seed in range(REPLICATES):
            uniform = stats.qmc.Sobol(len(self.nodes), seed=seed).random(points)
            responses.append(loop(special.ndtri(uniform + 2.0**-31)))  # centred, so never zero
        responses = np.array(responses)
        powers = np.array([responses, (responses - responses.mean(axis=(0, 1))) ** 2]).mean(axis=2)
        return Moments(powers.mean(axis=1), stats.sem(powers, axis=1))


def gauss_hermite(order, dimension):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=dimension)))
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)


def normal(mean, std):
    return lambda z: mean + std * z


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return lambda z: mean * np.exp(np.sqrt(variance) * z - variance / 2)


def uniform(low, high):
    return lambda z: low + (high - low) * special.ndtr(z)


def matern(length):
    return lambda d: (1 + np.sqrt(3) * d / length) * np.exp(-np.sqrt(3) * d / length)


def exponential(length):
    return lambda d: np.exp(-d / length)


def elastic_deflection(s):
    laws = {s.E: lognormal(30e9, 6e9), s.nu: uniform(0.1, 0.3)}
    nodes, weights = gauss_hermite(60, 2)

    def mismatch(r):
        covariance = np.cov(Scalars(laws, correlation=r).physical(nodes).T, aweights=weights)
        return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) + 0.6

    return Scalars(laws, 20, optimize.brentq(mismatch, -0.99, 0))


def reaction_force(s):
    # The reaction is proportional to the modulus times the settlement. With c = 1 + CoV^2, the
    # p-th power of a log-normal variable has the mean c^(p^2 / 2) times that of its median.
    laws = {s.E: lognormal(30e9, 6e9), s.shift: normal(-1e-3, 3e-4)}
    return Settlement(laws, [1.04**0.5, 1], [1.04**2, 1 + 0.3**2])


def plate(s):
    # The deflection is proportional to the pressure over the cube of the thickness.
    laws = {s.thickness: lognormal(0.15, 0.01), s.pressure: lognormal(1e4, 2e3)}
    c, powers = np.array([1 + (0.01 / 0.15) ** 2, 1.04]), np.array([-3, 1])
    return Product(laws, c ** (powers**2 / 2), c ** (2 * powers**2))


def heat(s):
    return Field(s.kappa, 1, 0.5, matern(0.5), reset=[s.T_old])


CASES = {
    "subdomains": lambda s: Materials(
        s.kappa, s.tags, {s.SHELL: lognormal(1, 0.3), s.CORE: lognormal(0.1, 0.04)}
    ),
    "elastic_deflection": elastic_deflection,
    "reaction_force": reaction_force,
    "plate": plate,
    "stokes": lambda s: Field(s.mu, 1, 0.3, matern(0.5)),
    "mixed_poisson": lambda s: Field(s.k, 1, 0.5, matern(0.5)),
    "thermoelasticity": lambda s: Scalars(
        {s.kappa: lognormal(50, 5), s.film: lognormal(500, 200), s.alpha: lognormal(1.2e-5, 1e-6)},
        order=7,
    ),
    "pure_neumann": lambda s: Scalars({s.kx: lognormal(1, 0.3), s.ky: lognormal(0.5, 0.2)}),
    "robin_wall": lambda s: Field(s.film, 2, 1, exponential(0.3), lambda x: np.isclose(x[0], 1)),
    "hyperelasticity": lambda s: Scalars(
        {s.mu: lognormal(1, 0.15), s.load: lognormal(0.015, 0.003)}, order=7
    ),
    "advection_diffusion": lambda s: Scalars(
        {s.angle: normal(0.6, 0.12), s.diffusivity: lognormal(0.01, 0.004)}
    ),
    "random_hole": lambda s: Scalars({s.radius: uniform(0.25, 0.55)}, order=50),
    "nonlinear_poisson": lambda s: Field(s.kappa, 1, 0.5, matern(0.5)),
    "peak_stress": lambda s: Field(s.E, 30e9, 6e9, exponential(0.3)),
    "helmholtz": lambda s: Scalars({s.k: normal(8, 0.8), s.angle: normal(0.3, 0.2)}),
    "eigenfrequency": lambda s: Field(s.density, 1, 0.3, matern(0.5)),
    "heat": heat,
    "heat_own_loop": heat,
}
