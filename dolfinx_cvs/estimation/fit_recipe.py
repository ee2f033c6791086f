"""Which surrogates a run can afford, and what it must store to fit the same ones again."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.runtime.parallel import SerialComm
from dolfinx_cvs.sampling.session import Session
from dolfinx_cvs.statistics.ensemble import Sample
from dolfinx_cvs.statistics.power_sums import nonzero

FEWEST_DRAWS = 48  # from which a surrogate has been seen to help
MOST_TRAINING_DRAWS = 1344  # a thousand for each fold, whose matrix is inverted in 50 ms
REFIT_GROWTH = 1.4  # in draws, which about halves a smooth surrogate's variance
CHEAP_CONTROL = 0.003  # solves; it is evaluated on the surrogates' own draws, and not emulated
CONTROLS_SHARE = 0.1  # of the solves, that those evaluations may cost
LEAST_OVERSAMPLING = 16  # with fewer draws of their own for each solve, surrogates gain little


@dataclass(frozen=True)
class Recipe:
    """All that decides the surrogates. The names of the attributes are keys of the stored format.

    Attributes:
        group: The models that are sampled with the high-fidelity one.
        cheap: Those of them that stand for themselves; the first is what the others are fitted on.
        draws: How many of the group's first draws train them.
        thorough: Whether to tune several kernels to the end.
        integrated: On how many draws of their own they are integrated.
    """

    group: list[int]
    cheap: list[int]
    draws: int
    thorough: bool
    integrated: int = 0

    def fit_seconds(self, dimension: int, outputs: int) -> float:
        """Return about how long all fits take; the constants were measured on one core."""
        size, thousands = min(self.draws / 256, 1.0) ** 1.5, self.draws / 1000
        tuning = (1.1 if self.thorough else 0.35) * (0.2 + 0.8 * size)
        return tuning + thousands * (thousands**1.5 * 0.5 + 1e-3 * (dimension + outputs))

    def draw_seconds(self, dimension: int, outputs: int) -> float:
        """Return about how long one draw of the integration takes."""
        return 1e-8 * (50 + self.draws + 10 * dimension + 15 * outputs * len(self.group))


def affordable_recipe(
    session: Session, sample: Sample, group: Group, costs: Array, seconds: float
) -> tuple[Recipe | None, int]:
    """Return the recipe that the time allows, and the most draws to integrate on."""
    models, stored = session.models, session.state.fitted
    size, sizes = len(sample.preview), (models[0].dimension, sample.preview.shape[1])
    recipe = Recipe(**stored) if stored and stored["group"] == list(group) else None
    recipe = recipe if recipe and recipe.draws <= size else None
    alone = [i for i in group[1:] if (models[i].comm or SerialComm()).size == 1]
    cheap = [i for i in alone if costs[i] <= CHEAP_CONTROL]
    cheap.sort(key=lambda i: _mismatch(sample, group.index(i)))
    draws, least = min(size, MOST_TRAINING_DRAWS), LEAST_OVERSAMPLING * size
    for thorough, count in ((True, draws), (True, draws // 2), (False, min(draws, 256))):
        new = Recipe(list(group), cheap, count, thorough)
        # A better surrogate is of no use without the time to integrate it as well.
        needed = new.fit_seconds(*sizes) + max(
            least * new.draw_seconds(*sizes), new.fit_seconds(*sizes)
        )
        is_better = recipe is None or (
            count >= (REFIT_GROWTH if thorough == recipe.thorough else 1) * recipe.draws
            and thorough >= recipe.thorough
        )
        if is_better and count >= FEWEST_DRAWS and needed <= seconds:
            recipe, seconds = new, seconds - new.fit_seconds(*sizes)
            break
    if recipe is None:
        return None, 0
    most = recipe.integrated + seconds / recipe.draw_seconds(*sizes)
    return recipe, int(min(most, CONTROLS_SHARE * size / (costs[recipe.cheap].sum() + 1e-12)))


def _mismatch(sample: Sample, column: int) -> float:
    """Return minus the mean squared correlation of a model with the first."""
    sums = sample.sums.pooled().sums[0]
    products = sums[:, 0, 1, column, 1] ** 2 / nonzero(
        sums[:, 0, 1, 0, 1] * sums[:, column, 1, column, 1]
    )
    return -float(products.mean())
