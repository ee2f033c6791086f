"""The estimate so far in the store of a staged run."""

from typing import Any

from dolfinx_cvs.estimation.goals import Goal
from dolfinx_cvs.estimation.staged import remarks
from dolfinx_cvs.estimation.staged.failure import Failure
from dolfinx_cvs.estimation.staged.ledger import SOLVED, Ledger
from dolfinx_cvs.estimation.staged.quantiles import Levels
from dolfinx_cvs.estimation.staged.quantity import Quantity
from dolfinx_cvs.estimation.staged.sobol import Indices
from dolfinx_cvs.models.model import Review
from dolfinx_cvs.statistics.tally import Tally
from dolfinx_cvs.store.directory import Store

QUANTITIES: dict[str, Any] = {kind.name: kind for kind in (Failure, Levels, Indices)}


def result_so_far(store: Store, tallies: dict[Any, Tally], reason: str) -> dict[str, Any]:
    """Return the result of the last stage that has enough solves."""
    manifest, tally, number, answer = store.manifest, tallies.get(SOLVED), None, None
    quantity: Quantity[Any] = QUANTITIES[manifest["driver"]](**manifest["question"])
    quantity.on_failure = manifest.get("on_failure") or quantity.on_failure
    ledger = Ledger.loaded(store.load_arrays, quantity)
    ledger.take(tally, tally.draws if tally else 0)
    if store.layout is not None:
        quantity.bind(store.layout)
        number, answer = ledger.latest(quantity, Goal.checked(None, None, None, 1))
    review = Review(**manifest["models"]["0"]["review"])
    report = remarks.report(quantity, ledger, number, answer, tally, reason, review)
    report |= {"seed": manifest["seed"], "equivalent_solves": report["n"]}
    return dict(quantity.result(answer, report).to_dict())
