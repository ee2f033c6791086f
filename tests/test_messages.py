"""Slips end in a short message of our own, which names the cause."""

import traceback

import numpy as np
import pytest
import ufl
from dolfinx import fem
from processes import ROOT
from scipy import stats
from small_models import bar, model_of

import dolfinx_cvs as cvs

pieces, k, force = bar()
u, v, space, mesh = pieces.u, pieces.L.arguments()[0], k.function_space, k.function_space.mesh
long_expression = sum(ufl.sin(i * u) * k for i in range(1, 30))
NORMAL, KERNEL, X = stats.norm(), cvs.Exponential(0.3), np.linspace(0, 1, 50)[:, None]
formula = cvs.FunctionModel(lambda x: x[:, 0], [NORMAL])


def field(nodes=X, weights=None, **options):
    made = cvs.RandomField(**({"marginal": NORMAL, "kernel": KERNEL} | options))
    made.expand(nodes, np.ones(50) if weights is None else weights)
    return made


def nonlinear(**options):
    shared = {name: getattr(pieces, name) for name in ("u", "bcs", "output", "parameters")}
    return cvs.NonlinearModel(**({"F": ufl.action(pieces.a, u) - pieces.L} | shared | options))


def linear(**options):
    return model_of(pieces, **options)


def function(f=np.sin, inputs=(NORMAL,), **options):
    return cvs.FunctionModel(f, inputs, **options)


def aggregate(**options):
    return cvs.aggregate(**({"high": X[:, 0], "low": [X[:, 0]], "known": [(0.5, 0.1)]} | options))


# Each entry point, and the arguments to get wrong.
CALLS = {
    field: "marginal kernel variance_fraction terms correlation resolution leading_terms nodes",
    linear: "a L u output parameters bcs petsc_options cost load_steps history initial nullspace",
    nonlinear: "F J load_steps history update",
    function: "inputs cost known batch_size comm",
    aggregate: "high low extra known moments comm folds weights error_bars names",
    lambda **o: cvs.estimate(**({"model": formula} | o)): (
        "model controls moments n rtol atol budget seed comm max_time on_failure folds weights"
    ),
    lambda **o: cvs.estimate(formula, [formula], n=30, **o): "m",
    lambda **o: cvs.multilevel(**({"levels": [formula], "rmse": 1} | o)): "rmse sampler max_level",
    lambda length=1, nu=1: cvs.Matern(length, nu): "length nu",
    lambda mean=1, std=1: cvs.lognormal(mean, std): "mean std",
    lambda law: linear(parameters={k: law}): "law",
    lambda law: linear(parameters={force: law}): "law",
    lambda cells: linear(parameters={k: cvs.Region(NORMAL, cells)}): "cells",
    lambda f=u, x=0.5, i=0: linear(output=cvs.PointValue(f, x, i)): "f x i",
    lambda **o: linear(output=cvs.Maximum(u, **o)): "cells tag degree",
    lambda laws=(NORMAL,) * 2, correlation=0: cvs.Correlated(laws, correlation): "laws correlation",
    lambda **o: cvs.ScriptModel(
        float, **({"parameters": {k: NORMAL}} | o)
    ): "parameters reset cost",
    lambda tags: cvs.h_hierarchy(linear, mesh, tags=tags): "tags",
    lambda space: linear(output=cvs.FieldValue(u, space)): "space",
    lambda new: nonlinear(history={fem.Function(space): new}): "new",
    lambda points=X, theta=(0, 0): field(terms=2)(points, theta): "points theta",
    lambda theta: formula(theta): "theta",
    lambda theta: formula.physical(theta): "theta",
    lambda theta: linear().solve(theta): "theta",
    lambda **o: cvs.controls.reduced(**({"model": linear()} | o)): "model basis order size",
    lambda level: cvs.Estimate(1.0, 0.1).interval(level): "level",
    lambda statistic: cvs.estimate(formula, n=9).function(statistic): "statistic",
    lambda comm=mesh.comm, size=1: cvs.split(comm, size): "comm size",
    lambda mesh=mesh, levels=2: cvs.h_hierarchy(linear, mesh, levels): "mesh levels",
    lambda returned: function(lambda x: returned)(X): "returned",
}
WRONG = ["text", [[1.0, 2.0], [3.0]], {"key": 1}, 1j, object, long_expression * v * ufl.dx]


def assert_own_message(call):
    with pytest.raises((TypeError, ValueError, cvs.StoreError)) as raised:
        call()
    last = traceback.extract_tb(raised.tb)[-1]
    assert last.filename.startswith(str(ROOT / "dolfinx_cvs")), raised.value
    assert last.line.startswith("raise"), raised.value
    assert len(str(raised.value)) < 300
    return str(raised.value)


@pytest.mark.parametrize(
    ("call", "name"), [(call, name) for call, names in CALLS.items() for name in names.split()]
)
def test_an_argument_of_the_wrong_kind(call, name):
    for value in [*WRONG, long_expression]:
        valid = (name, value) == ("petsc_options", {"key": 1}) if isinstance(value, dict) else False
        valid |= name in ("new", "f") and value is long_expression
        valid |= name in ("L", "F") and isinstance(value, ufl.Form)
        valid |= (name in ("update", "cells") and callable(value)) or (
            name == "names" and isinstance(value, list)
        )
        if not valid:
            assert_own_message(lambda value=value: call(**{name: value}))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: cvs.Matern([2.0, NORMAL]), "for each axis, not a distribution (entry 1)"),
        (lambda: cvs.Exponential([[2.0, 1.0]]), "one for each axis, not [[2.0, 1.0]]"),
        (lambda: function(inputs=[stats.lognorm]), "as in stats.lognorm(s)"),
        (lambda: function(inputs=[stats.Normal]), "as in Normal(...)"),
        (lambda: function(inputs=[stats.norm([0, 1])]), "valid scalars"),
        (lambda: function(inputs=[stats.norm("a")]), "valid scalars"),
        (lambda: function(f=long_expression * ufl.dx, inputs=3), "list of distributions"),
        (lambda: field(terms=2.5), "whole number"),
        (lambda: field(weights=np.ones(3)), "weights (points,)"),
        (lambda: field(marginal=stats.randint(1, 2)), "more than one value"),
        (lambda: field(terms=2)(X[:, 0], [0, 0]), "shape (points, 1)"),
        (lambda: field(terms=2)(X, [0, 0, 0]), "shape (2,)"),
        (lambda: linear(output=fem.form(u * ufl.dx)), "uncompiled"),
        (lambda: linear(bcs=pieces.bcs[0]), "list of DirichletBC"),
        (lambda: function(lambda x: None)(X), "real numbers, not None"),
        (lambda: cvs.load_samples(3), "path of a directory"),
    ],
)
def test_a_common_slip(slip, message):
    assert message in assert_own_message(slip)


def test_a_whole_number_may_be_written_as_a_float():
    assert field(terms=2.0, resolution=1e3).dimension == 2
