"""A description of the public names, the command and the JSON, in the types of JSON."""

import inspect
import json
import re
from functools import reduce
from pathlib import Path

import numpy as np

import dolfinx_cvs as cvs
from release import models, values
from release.common import command

#: The methods that the API reference lists.
METHODS = {
    "LinearModel": "solve physical close evaluate prepare __call__",
    "NonlinearModel": "solve physical close evaluate prepare __call__",
    "FunctionModel": "physical evaluate prepare __call__",
    "Model": "evaluate prepare __call__",
    "RandomField": "expand modes __call__",
    "Result": "function write_fields to_dict table",
    "MultilevelResult": "function write_fields to_dict table",
    "Estimate": "interval to_dict",
    "FailureProbability": "interval to_dict",
}
_MODEL = "dimension name cost known batch_size comm oversampling"
_ESTIMATE = "value std_error relative_error"
_RESULT = (
    "mean variance third_moment fourth_moment std skewness kurtosis moments n paired_samples "
    "converged reason warnings equivalent_solves seed models groups timings failures notes history "
    "interrupted"
)
#: The documented attributes of the objects in :func:`instances`.
ATTRIBUTES = {
    "Model": _MODEL,
    "FunctionModel": _MODEL,
    "LinearModel": f"{_MODEL} solver",
    "NonlinearModel": f"{_MODEL} residual_norms",
    "RandomField": "dimension eigenvalues",
    "Region": "value cells",
    "PointValue": "function point component",
    "FieldValue": "function space",
    "Result": _RESULT,
    "MultilevelResult": f"{_RESULT} rmse bias rates levels",
    "Estimate": _ESTIMATE,
    "FailureProbability": f"{_ESTIMATE} reliability_index threshold warnings",
    "ModelReport": "name samples cost correlation known",
    "SampleError": "sample theta result",
    "samples": "theta response",
}
SUBCOMMANDS = ("run", "aggregate", "report", "doctor")
SCRIPT = """
from release import models

def pair():
    return models.function(), models.function_controls()

def levels(comm):
    return models.function_level

def failing():
    return models.failing()
"""
#: Between them they use every flag and give every exit code.
SEEDED_COMMANDS = (
    "run script.py:pair --n 60 --seed 1",
    "run script.py:pair --n 60 --m 300 --moments 4 --seed 1",
    "run script.py:pair --n 60 --no-controls --seed 1",
    "run script.py:failing --n 60 --on-failure skip --seed 1",
    "run exponential --n 60 --seed 1",
    "report finished",
    "aggregate paired.csv",
    "aggregate paired.csv --extra extra.csv --moments 3",
    "aggregate paired.csv --extra unnamed.csv",
    "aggregate paired.csv --high fine --low a --known a=0,1",
    "aggregate paired.csv --high 2 --low",
    "aggregate commas.csv --decimal ,",
)
OTHER_COMMANDS = (
    "run script.py:pair --rtol 0.1 --atol 0.01 --seed 1 --store new",
    "run script.py:levels --rmse 0.1 --seed 1 --ranks-per-solve 1",
    "run script.py:levels --rmse 0.1 --seed 1 --sampler lattice",
    "run script.py:failing --n 60 --seed 1",
    "run script.py:failing --n 60 --seed 1 --on-failure retry",
    "run script.py:absent",
    "run script.py:pair --no-such-flag",
    "run script.py:pair --seed 2 --store finished",
    "aggregate absent.csv",
    "report absent",
    "run script.py:pair --rtol 0.00001 --budget 200 --seed 1",
    "run script.py:pair --rtol 0.0003 --max-time 0.05 --seed 1",
    "doctor",
)


def find(name):
    return reduce(getattr, name.split("."), cvs)


def public_names():
    modules = ("controls", "problems", "plots")
    names = [name for name in cvs.__all__ if name not in modules]
    names += [f"{module}.{name}" for module in modules for name in find(module).__all__]
    return names + [f"{cls}.{name}" for cls, listed in METHODS.items() for name in listed.split()]


def parameters(function):
    """Return each parameter's name and kind, and its default in a list if it has one."""
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = [] if parameter.default is parameter.empty else [parameter.default]
        if repr(parameter.default) == "<factory>":  # a dataclass's empty list
            default = [[]]
        if name != "self":
            described.append([name, parameter.kind.name, json.loads(json.dumps(default))])
    return described


def describe(name):
    thing, entry = find(name), {}
    if inspect.isclass(thing):
        # Of the package's own classes, only the public ones.
        entry["bases"] = [
            base.__name__
            for base in thing.__mro__[1:-1]
            if base.__module__ == "builtins" or base.__name__ in cvs.__all__
        ]
        # Only the package creates results and errors.
        if issubclass(thing, cvs.Result | Exception):
            return entry
    return entry | {"parameters": parameters(thing)}


def flags(subcommand):
    """Return the flags in the help, and the choices and built-in problems that it offers."""
    code, text = command(*subcommand.split(), "--help")
    assert code == 0
    text = re.sub(r"(?<=\w-)\n\s+", "", text)
    words = re.findall(r"(?m)^  (?:-h, )?(--[-a-z]+)", text)
    for listed in re.findall(r"\{(.*?)\}", text) + re.findall(r"one\s+of\s(.*?)\n\n", text, re.S):
        words += re.findall(r"[-\w]+", listed)
    return sorted(set(words)), set(re.findall(r"[-\w]+", text))


def layout(value):
    """Return the types in JSON data by their paths; a list's items share the path ``[]``."""
    found = {}

    def visit(item, path):
        kind = {type(None): "null", tuple: "list"}.get(type(item), type(item).__name__)
        found[path] = sorted({kind, *found.get(path, ())})
        if isinstance(item, dict):
            for key, member in item.items():
                visit(member, f"{path}.{key}")
        elif isinstance(item, list) and not path.endswith(("notes", "warnings")):
            for member in item:
                visit(member, f"{path}[]")

    visit(json.loads(json.dumps(value, allow_nan=False)), "")
    return found


def kind_of(value):
    """Return the most specific type that a program may rely on."""
    kinds = (cvs.Estimate, cvs.Result, bool, int, float, str, list, dict, np.ndarray)
    value = value.item() if isinstance(value, np.generic) else value
    return next((kind.__name__ for kind in kinds if isinstance(value, kind)), "any")


def instances(directory):
    """Return an object of each class that has documented attributes or ``to_dict``."""
    result = values.function_run(moments=4, store=Path(directory, "instance"))
    field, nonlinear = models.smooth_field(), models.with_history()
    linear = models.heat(law=field, output=lambda u: u)
    u = linear.solve()
    nonlinear.solve()
    try:
        cvs.estimate(models.failing(), n=60, seed=1)
    except cvs.SampleError as caught:
        error = caught
    normal = cvs.aggregate(np.sin(np.arange(200.0)) + np.cos(np.arange(200.0) ** 2), moments=4)
    vector = cvs.estimate(linear, [], n=12, seed=1)
    return {
        "Model": models.Subclass(),
        "FunctionModel": models.function_controls()[1],
        "LinearModel": linear,
        "NonlinearModel": nonlinear,
        "RandomField": field,
        "Region": cvs.Region(field, np.arange(3)),
        "PointValue": cvs.PointValue(u, [0.5, 0.5], 0),
        "FieldValue": cvs.FieldValue(u),
        "Result": result,
        "Result of a field": vector,
        "Result of aggregate": normal,
        "MultilevelResult": cvs.multilevel(models.function_level, rmse=0.1, moments=4, seed=1),
        "Estimate": result.mean,
        "Estimate of a field": vector.mean,
        "FailureProbability": cvs.failure_probability(normal, 1.5),
        "FailureProbability of a curve": cvs.failure_probability(normal, [1.0, 1.5]),
        "ModelReport": result.models[1],
        "SampleError": error,
        "samples": cvs.load_samples(Path(directory, "instance")),
    }


def write_command_files(directory):
    directory = Path(directory)
    (directory / "script.py").write_text(SCRIPT)
    x = np.sqrt(2) * np.sin(np.arange(300.0) ** 2)
    table = np.column_stack([np.exp(x / 2), x, x**2])
    np.savetxt(directory / "paired.csv", table[:60], "%.6f", ",", header="fine,a,b", comments="")
    np.savetxt(directory / "extra.csv", table[60:, :0:-1], "%.6f", ",", header="b,a", comments="")
    np.savetxt(directory / "unnamed.csv", table[60:, 1:], "%.6f", ",")
    (directory / "commas.csv").write_text("".join(f"{1 + i % 7},{100 + i}\n" for i in range(30)))
    values.function_run(store=directory / "finished")


def run_with_json(line):
    """Run a command among its files; return its exit code and its JSON, if it prints any."""
    code, text = command(*line.split(), "--json", "-")
    return code, json.loads(text) if text else None
