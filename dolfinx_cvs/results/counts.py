"""Outputs that may be counts of an event which has not occurred yet.

Their sample variance is zero, so they would meet any tolerance at once.
"""

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.statistics.ensemble import Ensemble
from dolfinx_cvs.statistics.estimator import Moments

FEW_OUTPUTS = 10  # more are a curve or a field, which is rightly zero in places
CONSTANT_AFTER = 800  # draws, which rule out an event of 0.4%
# Beyond those, an event is searched for only while that is quick, unless there is a budget.
SEARCH_SECONDS, SEARCH_DRAWS = 3.0, 10**7


def eventless(ensemble: Ensemble, moments: Moments, beside_others: bool = False) -> Array:
    """Flag the outputs that have been zero, or one, in every draw and may be counts.

    Args:
        ensemble: The samples.
        moments: The estimate.
        beside_others: Whether to flag them even if a few other outputs vary continuously.
    """
    constant = ~(moments.errors > 0).any(axis=1)
    all_discrete = (constant | (ensemble.jumps[:, ensemble.target] > 0)).all()
    suspect = all_discrete or (beside_others and len(constant) <= FEW_OUTPUTS)
    return np.asarray(constant & np.isin(moments.origin, (0.0, 1.0)) & suspect)


def unseen_share(draws: int) -> float:
    """Return the probability that so many draws without an event rule out, at the 95% level."""
    return 3 / draws


def worth_searching(draws: int, seconds: float) -> bool:
    """Tell whether to go on drawing in the hope of an event."""
    return draws < CONSTANT_AFTER or (seconds < SEARCH_SECONDS and draws < SEARCH_DRAWS)


def no_event(draws: int, remedy: str) -> str:
    """Return why a run without an event has not converged."""
    return (
        f"an output was the same in all {draws:,} samples; if it counts an event, all that is "
        f"known is that its probability is under {unseen_share(draws):.1g}. Give {remedy}"
    )
