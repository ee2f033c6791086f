"""What the planners of ``estimate`` share: the design, the surrogates and the costs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dolfinx_cvs._typing import Array, Group
from dolfinx_cvs.controls.perturbation import ArrayModel
from dolfinx_cvs.controls.selection import Choice
from dolfinx_cvs.estimation import choose_design
from dolfinx_cvs.estimation.between_outputs import between_outputs, check_size
from dolfinx_cvs.estimation.cross_fit import CrossFit
from dolfinx_cvs.estimation.fit_recipe import CHEAP_CONTROL
from dolfinx_cvs.estimation.method import Method
from dolfinx_cvs.estimation.moment_planner import MomentPlanner
from dolfinx_cvs.inputs.designs import ReplicatedDesign
from dolfinx_cvs.inputs.widening import Widening
from dolfinx_cvs.models.responses import Layout
from dolfinx_cvs.results.builder import Combined
from dolfinx_cvs.runtime.parallel import SerialComm, on_root
from dolfinx_cvs.sampling import costs
from dolfinx_cvs.sampling.session import Session
from dolfinx_cvs.statistics.tally import Tally

# Surrogates may take these shares of the time of the samples: at first, once they have helped, and
# once they have proved futile.
FIT_SHARE, HELPFUL_FIT_SHARE, FUTILE_FIT_SHARE = 0.25, 0.5, 0.05
# Where the calls of a function are what is counted, they may take these seconds in any case: at the
# end of a run of fixed length, and after each round if the function's cost is given.
FREE_FIT_SECONDS = GIVEN_COST_FIT_SECONDS = 3.0
FIT_FROM, NEARLY_OVER = 0.25, 0.99  # of a budget


class ControlVariates(MomentPlanner):
    """Samples a session's models, of which the first is the high-fidelity one.

    Args:
        session: The open run.
        method: The estimator.
        choice: The automatic choice of controls, for its notes and its nominal cost.
        fits: Whether to fit surrogates, where the draws allow it.
        limits: The most draws of each group to take from the store; by default all.

    Attributes:
        wants_correlations: Whether the result is to hold those between the outputs.
    """

    wants_correlations = False

    def __init__(
        self,
        session: Session,
        method: Method,
        choice: Choice,
        fits: bool,
        limits: Mapping[Group, int] | None = None,
    ) -> None:
        self.session, self._method, self._choice = session, method, choice
        self.sampler = session.resume(method.order, method.folds, limits)
        self._all_models = tuple(range(len(session.models)))
        self._cached: tuple[dict[Group, int], Combined] | None = None
        self._cross_fit = CrossFit(session, self.sampler) if fits and method.replicates else None

    @property
    def is_plain(self) -> bool:
        """Whether there are independent draws of one model."""
        return len(self.session.models) == 1 and self.session.sampler == "mc"

    def refine(self) -> None:
        """Choose the design once the scouts are in, and later keep the surrogates up to date."""
        session, design, fit = self.session, self.session.design, self._cross_fit
        if self.wants_correlations and self.sampler.layout:
            check_size(self.sampler.layout.size)
        if not isinstance(design, ReplicatedDesign):
            return
        if not design.chosen:
            widening = on_root(session.comm, self._widening_from_scouts)
            session.set_design(design := replace(design, widening=widening, chosen=True))
            self.sampler.use(design)
        elif fit and (ensemble := self._method.ensemble(self._newest_tallies(), self._known())):
            on_root(session.comm, self.after_round)
            fit.update(ensemble, self._solved_group(), self.costs(), self._fit_seconds(fit))
            self._cached = None

    def combine(self) -> Combined:
        """Return the estimate from the samples and surrogates so far."""
        sampler, fit = self.sampler, self._cross_fit
        if self._cached is None or self._cached[0] != sampler.sizes:
            tallies = self._newest_tallies() if fit and fit.has_helped else sampler.tallies
            outputs, emulate = (sampler.layout or Layout()).size, fit.emulations if fit else None
            combined = self._method.combine(tallies, self._known(), outputs, emulate)
            self._cached = sampler.sizes, combined
        return self._cached[1]

    def correlations(self) -> tuple[Array, Array] | None:
        """Return those between the outputs, from the largest group of solves."""
        session, combined, fit = self.session, self.combine(), self._cross_fit
        if not self.wants_correlations:
            return None
        check_size(outputs := len(combined.moments.values))
        if (
            combined.ensemble is None
            or not self.sampler.tallies[group := self._solved_group()].size
        ):
            return np.full((outputs, outputs), np.nan), np.full((outputs, outputs), np.nan)
        sample, costs = self.sampler.tallies[group].sample(), self.costs()
        cheap = [
            model
            for model, cost in zip(session.models[1:], costs[1:])
            if (model.comm or SerialComm()).size == 1
            and (cost <= CHEAP_CONTROL or isinstance(model, ArrayModel))
        ]
        thorough = (not cheap or fit.has_helped) if fit else False if cheap else None
        return between_outputs(session, group, sample, combined.moments, cheap, thorough)

    def costs(self) -> Array:
        """Return each model's cost in solves, as given or as measured."""
        return costs.relative_costs(self.session.models, self._seconds())

    def setup_solves(self) -> float:
        """Return the cost of the set-up and of the surrogates in solves."""
        fit = self._cross_fit
        if self._is_timed:
            seconds = self.session.setup_seconds + (fit.seconds if fit else 0.0)
            return float(seconds / (self._seconds()[0] or np.inf))
        return self._choice.solves + (float(fit.evaluations @ self.costs()) if fit else 0.0)

    def notes(self) -> list[str]:
        """Say what the controls, the design and the surrogates are."""
        notes, design = list(self._choice.notes), self.session.design
        if isinstance(design, ReplicatedDesign) and design.chosen:
            notes.append(choose_design.describe(design))
        return notes + (self._cross_fit.notes() if self._cross_fit else [])

    @property
    def _is_timed(self) -> bool:
        """Whether set-up and fits count by their time. Where costs are given, no timing may."""
        model = self.session.models[0]
        return model.cost is None and model.comm is not None

    @property
    def _scouts(self) -> int:
        design = self.session.design
        return design.scouts if isinstance(design, ReplicatedDesign) else 0

    @property
    def _is_scouting(self) -> bool:
        design = self.session.design
        return isinstance(design, ReplicatedDesign) and not design.chosen

    @abstractmethod
    def _share_done(self) -> float | None:
        """Return how much of the run is over, if that is known."""

    def _fit_seconds(self, fit: CrossFit) -> float:
        """Return the time that surrogates may take now."""
        done, model = self._share_done(), self.session.models[0]
        is_over = done is not None and done >= NEARLY_OVER
        # Before the end, a fit serves only to steer the run, or if its time must be budgeted.
        steers = any(control.known is None for control in self.session.models[1:])
        due = FIT_FROM if steers or self._is_timed else NEARLY_OVER
        if done is not None and done < due and not self.session.has_time_limit:
            return 0.0
        if model.cost is not None:
            return GIVEN_COST_FIT_SECONDS
        share = FIT_SHARE
        if fit.has_been_fitted:
            share = HELPFUL_FIT_SHARE if fit.has_helped else FUTILE_FIT_SHARE
        earned = share * self.sampler.totals()[1].sum() - fit.seconds
        if self._is_timed and done is not None and self.budget < np.inf:
            return float(min(earned, (1 - done) * self.budget * self._seconds()[0]))
        return float(max(earned, FREE_FIT_SECONDS * is_over))

    def _widening_from_scouts(self) -> Widening | None:
        session, tally = self.session, self.sampler.tallies[self._all_models]
        if not tally.size:
            return None
        model, values = session.models[0], tally.sample().preview[..., 0]
        theta = session.design.draws(session.seed, self._all_models, model.dimension)(
            0, len(values)
        )
        kept = ~np.isnan(values[:, 0])
        bounded = model.bounded_variables()
        return choose_design.widening_for(theta[kept], values[kept], bounded, self._method.order)

    def _solved_group(self) -> Group:
        """Return the largest group that holds the high-fidelity model."""
        sizes = self.sampler.sizes
        return max((group for group in sizes if 0 in group), key=sizes.__getitem__)

    def _newest_tallies(self) -> dict[Group, Tally]:
        """Leave out smaller groups of solves, whose errors would swamp a surrogate's."""
        solved = self._solved_group()
        return {g: tally for g, tally in self.sampler.tallies.items() if g == solved or 0 not in g}

    def _known(self) -> dict[int, Array]:
        layout = self.sampler.layout
        return {
            i: self._method.known_moments(model.name, model.known, layout.size)
            for i, model in enumerate(self.session.models)
            if i and model.known is not None and layout is not None
        }

    def _seconds(self) -> Array:
        return costs.seconds_each(self.sampler, self.session.state.batched)
