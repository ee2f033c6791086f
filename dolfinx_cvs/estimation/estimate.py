"""The main job: the moments of a model's response."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Comm
from dolfinx_cvs.controls import automatic
from dolfinx_cvs.controls.selection import Choice, Demand
from dolfinx_cvs.estimation.goals import Goal
from dolfinx_cvs.estimation.loop import run
from dolfinx_cvs.estimation.method import Method
from dolfinx_cvs.estimation.planners import FixedSizes, ToGoal
from dolfinx_cvs.inputs.arguments import check_whole, is_list, shown
from dolfinx_cvs.inputs.draws import DESIGNS
from dolfinx_cvs.models.model import Model, as_model
from dolfinx_cvs.results.result import Result
from dolfinx_cvs.runtime.parallel import SerialComm, check_same, collectively, world
from dolfinx_cvs.sampling.session import RunOptions, Session, open_session


def estimate(
    model: Model,
    controls: str | Sequence[Model] = "auto",
    *,
    moments: int = 2,
    n: int | None = None,
    m: int | Sequence[int | None] | None = None,
    rtol: float | Sequence[float] | None = None,
    atol: float | Sequence[float] | None = None,
    budget: float | None = None,
    seed: int | None = None,
    comm: Comm | None = None,
    store: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
    on_failure: str = "stop",
    progress: bool | None = None,
    folds: int = 3,
    weights: Any = "regularised",
    error_bars: str = "calibrated",
    raw_moments: bool = False,
) -> Result:
    """Estimate the moments of a response by control variates with splitting. Collective.

    Give fixed sizes, a tolerance, a budget, or a tolerance with a budget as its cap. With none of
    them, the standard errors are brought to 1% of the mean, 5% of the variance and 10% of the
    higher moments, or of the same power of the standard deviation where that is larger.

    Args:
        model: The high-fidelity model.
        controls: Cheaper models of the same inputs. ``"auto"`` builds them from a finite element
            model's forms, and ``[]`` is plain Monte Carlo.
        moments: The highest moment, from 1 to 4.
        n: A fixed number of high-fidelity samples.
        m: With ``n``, the further samples of each control whose moments are not known: one
            number, or one for each control. The default is ``20 n``, or ``200 n`` for a reduced
            model.
        rtol: Run until every ``std_error <= atol + rtol * abs(value)``. One number, or one for
            each moment.
        atol: See ``rtol``.
        budget: The most to spend, in high-fidelity solves, pilot and set-up included.
        seed: Fixes the draws. By default it is the store's, or is drawn and reported.
        comm: The ranks that take part; ``COMM_WORLD`` by default.
        store: A directory in which samples are saved as they finish. Running again resumes.
        max_time: Seconds after which to stop, with the estimate so far.
        on_failure: When a solve fails, ``"stop"``, ``"retry"`` it up to three times, or
            ``"skip"`` it.
        progress: Whether to report on standard error; by default, once the run proves slow.
        folds: Into how many parts the samples are split, 3 or more. 1 is unsplit control
            variates, which are biased.
        weights: ``"regularised"``; ``"published"`` for the papers' formula; or, with ``n``, fixed
            weights: one number, one for each control, or a ``(controls, moments)`` array.
        error_bars: ``"calibrated"``, or ``"published"`` for the papers' unbiased variances,
            which cover too seldom for a skewed response.
        raw_moments: Control the moments about zero, as the method-of-moments paper does. This
            loses precision when the mean is large against the spread.

    Raises:
        SampleError: If a model fails on a draw.
        StoreError: If the store belongs to another run, is in use, or cannot be written.

    References:
        Acevedo, Valdebenito, González, Jensen, Faes and Liu, "Control variates with splitting for
        aggregating results of Monte Carlo simulation and perturbation analysis".

    Examples:
        >>> from scipy.stats import uniform
        >>> from dolfinx_cvs import FunctionModel
        >>> x = [uniform(0, 1)]
        >>> high = FunctionModel(lambda x: np.exp(x[:, 0]), x)
        >>> low = FunctionModel(lambda x: x[:, 0], x, known=(1 / 2, 1 / 12))
        >>> round(estimate(high, [low], n=3000, seed=1).mean.value, 2)  # e - 1
        1.72
    """
    comm = world(comm)
    options = RunOptions(comm, seed, store, max_time, on_failure, progress)
    with collectively(comm):
        options.check()
        method = Method.checked(moments, folds, weights, error_bars, raw_moments)
        goal = Goal.checked(rtol, atol, budget, method.order)
        model, given = as_model(model), _checked_controls(controls)
        n, m = _checked_sizes(n, m, goal, method, given)
    check_same(comm, n=n, m=m, goal=goal, controls=given and len(given), on_failure=on_failure)

    settings = {"driver": "estimate", "controls": "auto" if given is None else len(given)}
    with open_session(options, DESIGNS["mc"], settings) as session:
        session.add(model)
        choice = Choice()
        if given is None:
            # A stored run may be taken to a tighter tolerance, with the controls it has now.
            allowed = None if n or store or goal.spends_budget else goal.allowed
            spent = session.setup_seconds, comm.size
            demand = Demand(method.order, n or goal.budget, goal.budget, allowed, *spent)
            choice = _automatic_controls(session, model, demand)
        for control in choice.controls if given is None else given:
            session.add(control)
        method = method.with_controls(len(session.models) - 1)
        if n is None:
            return run(ToGoal(session, method, choice, goal))
        return run(FixedSizes(session, method, choice, n, m))


def _automatic_controls(session: Session, model: Model, demand: Demand) -> Choice:
    """Return the store's controls, or let one team of ranks build them for all."""
    if not automatic.has_automatic_controls(model):
        return Choice(notes=[automatic.NO_CONTROLS])
    comm, team = session.comm, model.comm or SerialComm()
    if (arrays := session.load_arrays("controls")) is None:
        with session.setting_up(), collectively(comm):
            if team.allreduce(comm.rank == 0):
                arrays = automatic.choose_controls(model, demand)
        arrays = comm.bcast(arrays)
        session.save_arrays("controls", arrays)
    return automatic.choice_from(arrays, model)


def _checked_controls(controls: Any) -> list[Model] | None:
    if isinstance(controls, str) and controls == "auto":
        return None
    if not is_list(controls):
        raise ValueError(f"controls must be 'auto' or a list of models, not {shown(controls)}")
    return [as_model(control) for control in controls]


def _checked_sizes(
    n: Any, m: Any, goal: Goal, method: Method, controls: list[Model] | None
) -> tuple[int | None, int | list[int | None] | None]:
    if method.fixed and (n is None or controls is None):
        raise ValueError("fixed weights need a list of controls and a fixed size n")
    for control in controls or []:
        if control.known is not None:
            method.known_moments(control.name, control.known, control.known[0].size)
    if n is None:
        if m is not None:
            raise ValueError("m fixes the controls' sample sizes and needs n as well")
        return None, None
    if goal.rtol is not None or goal.budget < np.inf:
        raise ValueError("give either the fixed size n, or rtol, atol or budget, but not both")
    # The least size depends on the controls, so the planner checks it.
    if is_list(m):
        return check_whole("n", n, 1), [
            None if size is None else check_whole("m", size, 0) for size in m
        ]
    return check_whole("n", n, 1), None if m is None else check_whole("m", m, 0)
