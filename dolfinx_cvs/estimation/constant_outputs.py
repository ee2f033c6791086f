"""Telling an output that is constant from the count of an event that has not occurred yet.

No number of plain draws can. But a rare event is common among draws that are several times as
wide, while a history before its load starts is zero there too.
"""

import numpy as np
from scipy.special import ndtri

from dolfinx_cvs._typing import Array
from dolfinx_cvs.estimation.staged.search import RAREST
from dolfinx_cvs.inputs.draws import RandomDraws
from dolfinx_cvs.runtime.interrupts import SolveAbandoned
from dolfinx_cvs.sampling.session import Session
from dolfinx_cvs.sampling.trial_solves import trial_solves
from dolfinx_cvs.store.identity import TIED_DRAWS


def wide_draws(dimension: int) -> Array:
    """Return opposite pairs of draws, out to the width of the rarest event that is searched for."""
    widths = np.linspace(2, -ndtri(RAREST), TIED_DRAWS)
    theta = widths[:, None] * RandomDraws(0, "wide", dimension)(0, TIED_DRAWS)
    return np.vstack([theta, -theta])


def stays_constant(session: Session, index: int, theta: Array, values: Array) -> Array:
    """Flag the outputs of a model that keep these values on wide draws. Collective."""
    try:
        with np.errstate(all="ignore"):
            solved = trial_solves(session.comm, [session.models[index]], theta, session.interrupts)
    except SolveAbandoned:
        solved = None
    if solved is None or 2 * len(solved) < len(theta):  # too few to tell
        return np.zeros(len(values), dtype=bool)
    return np.asarray((np.array(solved) == values).all(axis=0))
