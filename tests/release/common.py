"""Running the command, and comparing outcomes with recorded ones."""

import contextlib
import io
import json
import runpy
import sys
from pathlib import Path
from unittest import mock

import numpy as np

DATA = Path(__file__).parents[1] / "data" / "release_0_1"
STATISTICS = ("mean", "variance", "third_moment", "fourth_moment", "std", "skewness", "kurtosis")
# Far above another machine's rounding, and far below the effect of one other draw.
RTOL = 1e-6
SHARE_OF_ERROR = 1e-3


def recorded(name):
    return json.loads((DATA / f"{name}.json").read_text())


def command(*arguments):
    """Run ``python -m dolfinx_cvs`` in this process; return its exit code and its output."""
    output, code = io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["dolfinx-cvs", *map(str, arguments)]),
        contextlib.redirect_stdout(output),
    ):
        try:
            runpy.run_module("dolfinx_cvs", run_name="__main__")
        except SystemExit as stop:
            code = int(stop.code or 0)
    return code, output.getvalue()


def outcome(result):
    """Return the part of ``Result.to_dict()`` that a seed fixes."""
    return {
        "n": result["n"],
        "groups": sorted([group["models"], group["samples"]] for group in result["groups"]),
        "skipped": result["failures"]["skipped"],
        "converged": result["converged"],
        "estimates": {
            name: [result[name]["value"], result[name]["std_error"]]
            for name in STATISTICS
            if result[name]
        },
    }


def assert_close(actual, expected, label=""):
    """Compare arrays on the scale of the largest entry, since others may be rounding alone."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.shape == expected.shape, label
    scale = np.abs(expected).max(initial=0.0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=RTOL * scale, err_msg=label)


def assert_same_outcome(result, expected):
    actual = outcome(result)
    for key in ("n", "groups", "skipped", "converged"):
        assert actual[key] == expected[key], f"{key} is {actual[key]}, and was {expected[key]}"
    for name, pair in expected["estimates"].items():
        now, then = (np.array(p, dtype=float) for p in (actual["estimates"][name], pair))
        assert now.shape == then.shape, name
        size, error = np.nan_to_num(np.abs(then)).reshape(2, -1).max(axis=1)
        allowed = SHARE_OF_ERROR * error + 1e-3 * RTOL * size
        np.testing.assert_allclose(now, then, rtol=0, atol=allowed, err_msg=name)
