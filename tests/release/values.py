"""Responses to fixed draws, and seeded runs of fixed size."""

import itertools
from functools import partial

import numpy as np
from scipy import stats
from ufl import dx

import dolfinx_cvs as cvs
from release import models

KERNELS = {
    "squared exponential": cvs.SquaredExponential(0.7),
    "exponential": cvs.Exponential(3.0),
    "Matern": cvs.Matern(1.0),
}
MARGINALS = {
    "normal": stats.norm(2.0, 0.2),
    "log-normal": cvs.lognormal(1.0, 0.5),
    "gamma": cvs.gamma(1.0, 0.4),
}


def fixed_theta(dimension):
    """Return two draws in which every variable differs, so that their order and signs show."""
    return 1.2 * np.sin(np.outer([1.0, 2.3], 1 + np.arange(dimension)))


def field_on_grid(kernel, marginal, axes, **options):
    field = cvs.RandomField(marginal, kernel, **options)
    count = (60, 12, 6)[axes - 1]
    nodes = np.array(list(itertools.product((np.arange(count) + 0.5) / count, repeat=axes)))
    field.expand(nodes, np.ones(len(nodes)))
    points = np.array([[0.1, 0.8, 0.35], [0.55, 0.3, 0.9], [0.95, 0.6, 0.05]])[:, :axes]
    return {
        "dimension": field.dimension,
        "eigenvalues": field.eigenvalues,
        "modes": field.modes(points)[0],
        "values": field(points, fixed_theta(field.dimension)),
    }


def response(build):
    model = build()
    return {"dimension": model.dimension, "response": model(fixed_theta(model.dimension))}


def heat_in(axes, kernel, marginal):
    field = cvs.RandomField(MARGINALS[marginal], KERNELS[kernel])
    return models.heat(models.unit_mesh(axes, (16, 4, 2)[axes - 1]), field)


def physical():
    model = models.heat(law=models.regions())
    k, source = model.physical(fixed_theta(model.dimension))
    return {
        "k": np.sort(k),
        "source": source,
        "function": models.function().physical(fixed_theta(3)),
    }


def controls():
    model, entries = models.heat(), {}
    theta = fixed_theta(model.dimension)
    for name in ("linear", "log_linear", "intervening", "quadratic", "log_quadratic"):
        control = getattr(cvs.controls, name)(model)
        entries |= {name: control(theta), f"{name} variance": control.known[1]}
    derivatives = dict(zip(("value", "gradient", "Hessian"), cvs.controls.derivatives(model)))
    return entries | derivatives | {"reduced": cvs.controls.reduced(model)(theta)}


def statistic_fields():
    """Weigh each node's value by its place, which no numbering of the nodes affects."""
    entries = {}
    for name, output in (("continuous", lambda u: u), ("DG", models.discontinuous(1))):
        result = cvs.estimate(models.heat(models.unit_mesh(cells=2), output=output), [], **SMALL)
        for statistic in ("mean", "std"):
            field = result.function(statistic)
            places = field.function_space.tabulate_dof_coordinates()
            entries[f"{name} {statistic}"] = field.x.array @ places
    return entries


def failure():
    result = cvs.aggregate(np.sin(np.arange(200.0)) + np.cos(np.arange(200.0) ** 2), moments=4)
    entries = {"interval": result.mean.interval(), "relative": result.std.relative_error}
    for side in ("above", "below"):
        found = cvs.failure_probability(result, [-1.0, 1.5], side=side)
        entries[side] = [found.value, found.std_error, found.reliability_index.value]
    return entries


SMALL = {"n": 24, "seed": 3}
OUTPUTS = {
    "point": lambda u: cvs.PointValue(u, (0.6, 0.3)),
    "points": lambda u: cvs.PointValue(u, [(0.6, 0.3), (1.0, 1.0)]),
    "list": lambda u: [cvs.PointValue(u, (0.6, 0.3)), u * dx],
    "field": lambda u: u,
    "DG 0 field": models.discontinuous(0),
    "DG 1 field": models.discontinuous(1),
}
BUILDERS = {
    **{
        f"{axes}D mesh, {kernel}, {marginal}": partial(heat_in, axes, kernel, marginal)
        for axes in (1, 2, 3)
        for kernel, marginal in zip(KERNELS, np.roll(list(MARGINALS), axes).tolist())
    },
    **{f"{name} output": partial(models.heat, output=f) for name, f in OUTPUTS.items()},
    "regions": lambda: models.heat(law=models.regions()),
    "region of cells": lambda: models.heat(
        models.unit_mesh(1, 16), cvs.Region(cvs.gamma(2.0, 0.4), np.arange(16, dtype=np.int32))
    ),
    "one value everywhere": lambda: models.heat(law=cvs.lognormal(1.0, 0.3)),
    "hierarchy": lambda: models.heat_levels()[2],
    "h hierarchy": lambda: cvs.h_hierarchy(models.heat, models.unit_mesh(cells=2))[1],
    "history": models.with_history,
    "history at every step": lambda: models.with_history(every_step=True),
    "function": models.function,
    "subclass": models.Subclass,
    "sheet pile": lambda: cvs.problems.sheet_pile(refinement=0.1),
    "dam": lambda: cvs.problems.dam(refinement=0.2),
    "Winkler plate": lambda: cvs.problems.winkler_plate(cells=6),
    "elastic beam": lambda: cvs.problems.beam_levels()[0],
    "Duffing": lambda: cvs.problems.duffing(2),
    "cubic polynomial": lambda: cvs.problems.cubic_polynomial(),
    "exponential": lambda: cvs.problems.exponential(),
}

#: Each gives arrays by name.
ARRAYS = {
    **{
        f"{axes}D grid, {kernel}, {marginal}": partial(
            field_on_grid, KERNELS[kernel], MARGINALS[marginal], axes
        )
        for axes, kernel, marginal in itertools.product((1, 2, 3), KERNELS, MARGINALS)
    },
    "anisotropic field": lambda: field_on_grid(
        cvs.Matern([1.5, 0.5], 2.5), MARGINALS["gamma"], 2, terms=5, correlation="gaussian"
    ),
    "stated variance fraction": lambda: field_on_grid(
        KERNELS["Matern"], MARGINALS["log-normal"], 2, variance_fraction=0.9
    ),
    **{name: partial(response, build) for name, build in BUILDERS.items()},
    "physical values": physical,
    "controls": controls,
    "fields of statistics": statistic_fields,
    "failure probability": failure,
}


def function_run(**options):
    sizes = {"n": 60, "m": 600, "seed": 1}
    return cvs.estimate(models.function(), models.function_controls(), **sizes | options)


def aggregated(**options):
    x = stats.norm.ppf(np.arange(1, 401) * np.sqrt(2) % 1)
    high, low = np.exp(x[:60] / 2), [x[:60] + x[:60] ** 2 / 5, x[:60]]
    extra, known = [x[60:] + x[60:] ** 2 / 5, None], [None, (0, 1, 0, 3)]
    return cvs.aggregate(high, low, extra=extra, known=known, **options)


def coarse_control():
    coarse, fine = models.heat_levels()[:2]
    return cvs.estimate(fine, [coarse, cvs.controls.linear(fine)], m=60, **SMALL)


#: Each gives a result.
RUNS = {
    "four moments": partial(function_run, moments=4),
    "default m": partial(function_run, m=None),
    "published": partial(function_run, weights="published", error_bars="published"),
    "unsplit": partial(function_run, folds=1),
    "five folds": partial(function_run, folds=5),
    "fixed weights": partial(function_run, weights=[1.0, 0.1]),
    "raw moments": partial(function_run, raw_moments=True),
    "skipped draws": lambda: cvs.estimate(models.failing(), n=60, seed=1, on_failure="skip"),
    "subclass": lambda: cvs.estimate(models.Subclass(), **SMALL),
    "duck": lambda: cvs.estimate(models.Duck(), **SMALL),
    "aggregate": partial(aggregated, moments=4),
    "aggregate as published": partial(aggregated, weights="published", error_bars="published"),
    "automatic expansion": lambda: cvs.estimate(models.heat(), **SMALL),
    "automatic reduced model": lambda: cvs.estimate(models.heat(), n=60, m=300, seed=3),
    "coarse control": coarse_control,
    "regions": lambda: cvs.estimate(models.heat(law=models.regions()), [], **SMALL),
    "list output": lambda: cvs.estimate(models.heat(output=OUTPUTS["list"]), **SMALL),
    "history": lambda: cvs.estimate(models.with_history(), **SMALL),
    "nonlinear expansion": lambda: cvs.estimate(models.without_history(), **SMALL),
}
