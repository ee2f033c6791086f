"""The harder scripts of examples/: the gain on the mean, by the scatter of repeated runs.

A run takes about 5 s, set-up included, or 10 s for a ScriptModel, whose surrogate would not pay
sooner. Longer runs gain more.
"""

import numpy as np

import dolfinx_cvs as cvs
from benchmarks.common import chosen, gains, header, row
from benchmarks.examples import POINTS, timed_run
from examples.references import Loop, Moments, Script

SECONDS = 5.0
NAMES = (
    "heat",
    "heat_own_loop",
    "eigenfrequency",
    "nonlinear_poisson",
    "advection_diffusion",
    "random_hole",
    "helmholtz",
    "peak_stress",
)


def with_smooth_field(s):
    kernel = cvs.SquaredExponential(0.3)
    field = cvs.RandomField(cvs.lognormal(30e9, 6e9), kernel, variance_fraction=1)
    output = cvs.Maximum(s.von_mises)
    return cvs.LinearModel(s.a, s.L, u=s.uh, bcs=s.bcs, output=output, parameters={s.E: field})


def main(arguments):
    header("example", "CPU time", "by the scatter", "by our error bars")
    cases = {name: (name, lambda s: s.model) for name in NAMES}
    cases["peak_stress, with a smooth field"] = "peak_stress", with_smooth_field
    for label, (name, model_of) in chosen(cases, arguments):
        script, loop = Script(name), Loop(Script(name))
        script.estimate()  # compiles the forms
        loop.reference(POINTS // 4)
        model = model_of(script.variables)
        length = SECONDS * (2 if isinstance(model, cvs.ScriptModel) else 1)
        runs = [timed_run(model, length, seed) for seed in range(arguments.runs or 30)]
        moments, seconds = [Moments.of(r) for r, _ in runs], np.mean([s for _, s in runs])
        values, errors = (np.array([getattr(m, a) for m in moments]) for a in ("values", "errors"))
        plain = values[:, 1].mean(axis=0) * np.mean(loop.seconds) / seconds
        ours = values[:, 0].var(axis=0, ddof=1), (errors[:, 0] ** 2).mean(axis=0)
        row(label, f"{seconds:.1f} s", *(gains(plain / variance) for variance in ours))
