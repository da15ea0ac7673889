"""The search for the stationary model of greatest evidence.

Each round races a grid of starts. A winner that beats all earlier winners is improved by hill
climbing, which goes back to a model only if that is simpler. The search ends once a fit is near
the data, or the rounds run out.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hji_support.bayes import initialisation, low_rank, model_free, moves
from hji_support.bayes.expectation_propagation import Fit, Structure
from hji_support.bayes.low_rank import Hidden
from hji_support.bayes.model import SHIFTS, Model
from hji_support.bayes.racing import NO_TARGET, Racing
from hji_support.bayes.spectral_response import FILTERS
from hji_support.bayes.tuning import TUNING
from hji_support.covariance.statistics import EXACT_SAMPLES, SufficientStatistics
from hji_support.utils.progress import ProgressBar
from hji_support.utils.types import Array
from hji_support.utils.validation import choose


def allowed(shift: str) -> tuple[str, ...]:
    """Return the shifts that the user's choice leaves open."""
    names = {name.lower(): (name,) for name in SHIFTS} | {"auto": SHIFTS, "none": ()}
    spelling = shift.lower().replace("ized", "ised") if isinstance(shift, str) else shift
    choose("shift", spelling, *names)
    return names[spelling]


class Found(NamedTuple):
    """What a search found."""

    fits: list[Fit]  # The best, and then any that another rounding might have made the best.
    shares: Array  # Of each fit in their average.
    leads: bool  # Whether the best has a clear lead in evidence over any monotone filter.
    sparse: bool  # Whether the partial correlations are.

    @property
    def corroborated(self) -> bool:
        """Whether anything singles out the best among the many flexible filters that fit alike."""
        return self.sparse or self.leads or self.fits[0].plain

    @property
    def doubtful(self) -> bool:
        """Whether the search may have stopped short, with no other route to check it by."""
        fit = self.fits[0]
        if not fit.flexible:
            return not (self.sparse or fit.near)
        return bool(fit.outcome.misfit.max() > TUNING.large_misfit) or not self.corroborated


class Climb(NamedTuple):
    """A start that set a record, and the fit that hill climbing made of it."""

    start: Fit
    end: Fit


class Search(Racing):
    """Looks for the best model among those with one of the allowed `shifts`."""

    def __init__(
        self, data: SufficientStatistics, hidden: Hidden, shifts: tuple[str, ...], bar: ProgressBar
    ) -> None:
        super().__init__(data, bar)
        self.hidden = hidden
        self.shifts = shifts
        self.rng = np.random.default_rng(0)  # Fixed, so that the same data give the same graphs.
        self.clear_lead = TUNING.clear_lead * data.count * data.entries
        self.partial = initialisation.partial_correlations(data)
        self.sparse = self.partial.concentration > TUNING.concentration
        # With fewer nodes a polynomial fits any spectrum, and with fewer samples a null space.
        self.ample = TUNING.fewest_terms < data.nodes <= data.samples.max()
        self.powers = itertools.cycle(TUNING.balance_powers)
        self.climbs: list[Climb] = []
        self.monotone: list[Fit] = []  # The winning starts with such a filter.
        self.tabu: set[Structure] = set()  # What the present climb has tried.

    def find(self) -> Found:
        """Climb from each start that sets a record, and again if rounding may steer the best."""
        for starts in filter(None, map(list, self.rounds())):
            # Drivers flatter a wrong start, so one with drivers is no mark for later ones.
            undriven = [climb.start for climb in self.climbs if not climb.start.drivers.any()]
            record = max(map(self.score, undriven), default=NO_TARGET)
            winner = self.race(starts, record)
            if not winner.flexible:
                self.monotone.append(winner)
            if not self.climbs or self.score(winner) > record + self.margin:
                self.climbs.append(Climb(winner, self.climb(winner)))
        steady = self.sparse or self.leader.plain or not self.leader.flexible
        fits = [self.leader] if steady else self.good_fits()
        scores = np.array(list(map(self.score, fits)))
        odds = np.exp((scores - scores[0]) / self.plateau)
        fits[0] = self.calmed(fits[0])
        return Found(fits, odds / odds.sum(), self.leads(fits[0]), self.sparse)

    @property
    def leader(self) -> Fit:
        """The best fit so far."""
        return max((climb.end for climb in self.climbs), key=self.score)

    def good_fits(self) -> list[Fit]:
        """Climb again from the best start, loosened. Return all that no fit clearly leads."""
        best = max(self.climbs, key=lambda climb: self.score(climb.end))
        again = self.climb(self.run(moves.reheat(best.start)))
        fits = sorted([*(climb.end for climb in self.climbs), again], key=self.score, reverse=True)
        return [fit for fit in fits if self.score(fit) >= self.score(fits[0]) - self.clear_lead]

    def leads(self, fit: Fit) -> bool:
        """Say whether a fit has a clear lead in evidence over those with a monotone filter.

        A fit that misses the data has none if the partial correlations are sparse, since then no
        filter fits.
        """
        if not fit.flexible or (self.sparse and not fit.explains):
            return False
        target = self.score(fit) - self.clear_lead
        starts = self.monotone_starts(self.partial.edges, (fit.model.shift,))
        rivals = [self.run(rival, target) for rival in self.monotone] or [self.race(starts, target)]
        return max(map(self.score, rivals)) < target

    def challenge(self, fit: Fit, neighbours: Iterable[Fit]) -> Fit:
        """Race the neighbours that this climb has not tried. With none, return the fit."""
        fresh = {other.structure: other for other in neighbours if other.structure not in self.tabu}
        self.tabu.update(fresh)
        return self.race(fresh.values(), self.score(fit)) if fresh else fit

    def first_better(self, fit: Fit, tries: Iterable[Fit], target: float) -> Fit:
        """Run the tries in turn, and return the first that gains the margin, or else the fit."""
        for other in tries:
            other = self.run(other, target)
            if self.beats(other, fit):
                return other
        return fit

    def climb(self, fit: Fit) -> Fit:
        """Repeat each kind of move in turn while it gains the margin, until none does."""
        self.tabu = {fit.structure}
        kinds = collections.deque([self.grow, self.restart, self.switch, self.drive, self.shrink])
        failures = 0
        while failures < len(kinds):
            neighbour = kinds[0](fit)
            if self.beats(neighbour, fit):
                fit = neighbour
                failures = 0
            else:
                kinds.rotate(-1)
                failures += 1
        return fit

    # ---- The starts

    def rounds(self) -> Iterator[Iterator[Fit]]:
        """Yield rounds of starts until a fit is near the data.

        Sparse partial correlations point to a monotone filter. Its round then comes first, and
        the grid of strictness is gone through once. Otherwise it is again, with gains.
        """
        passes = [False] if self.sparse else [False, True]
        grid = itertools.product(passes, TUNING.strictness) if self.ample else ()
        rounds = list(itertools.starmap(self.polynomial_starts, grid))
        monotone = self.monotone_starts(self.partial.edges, self.shifts)
        rounds.insert(0 if self.sparse else 1, monotone)
        for starts in [*rounds, self.exact_starts()]:
            yield starts
            if starts is monotone:
                yield self.driven_starts()
            if self.leader.near:
                return

    def monotone_starts(
        self, edges: Array, shifts: tuple[str, ...], drivers: int = 0
    ) -> Iterator[Fit]:
        """Yield fits from the partial correlations: one for each shift, and one with gains."""
        for model in [*map(Model, shifts), Model(shifts[0], gains=True)]:
            log_gains = -self.data.log_deviations * (not model.gains)
            yield moves.begin(self.data, model, edges, log_gains, drivers)

    def driven_starts(self) -> Iterator[Fit]:
        """Yield fits with drivers, if the model-free route or the best fit hints at one.

        A driver of all nodes hardly shows in the partial correlations, and passes for gains.
        """
        count = max(len(self.hidden.evidence), 1)
        hinted = len(self.hidden.evidence) or self.leader.model.gains or not self.leader.explains
        if hinted and low_rank.most_drivers(self.data):
            R = low_rank.given(model_free.regularised(self.data, 0), self.hidden.edges)
            rest = dataclasses.replace(self.data, correlations=R)
            edges = initialisation.partial_correlations(rest).edges
            yield from self.monotone_starts(edges, self.shifts, count)

    def polynomial_starts(self, gains: bool, strictness: float) -> Iterator[Fit]:
        """Yield fits from commuting matrices: a plain start, and it with each choice flipped.

        Once a round has failed, they have a driver if the model-free route found a clear one.
        """
        data = self.data
        drivers = 1 if self.climbs and self.hidden.clear.any() else 0
        guess = initialisation.guessed_gains(data, next(self.powers))
        plain = initialisation.Start(self.shifts[0], gains, signed=False, strictness=strictness)
        starts = [plain._replace(shift=shift) for shift in self.shifts[:2]]
        starts += [plain._replace(signed=True), plain._replace(gains=not gains)]
        for start in starts:
            log_gains = guess if start.gains else -data.log_deviations
            edges = initialisation.commuting(data, start, log_gains, self.rng, self.bar)
            model = Model(start.shift, "polynomial", start.gains)
            yield moves.begin(data, model, edges, log_gains, drivers)

    def exact_starts(self) -> Iterator[Fit]:
        """Yield the fit from the graphs that exact covariances fix, if they do."""
        data = self.data
        exact = data.samples.min() >= EXACT_SAMPLES and "adjacency" in self.shifts and self.ample
        if exact and (edges := initialisation.templates(data)) is not None:
            yield moves.begin(data, Model("adjacency", "arbitrary"), edges, -data.log_deviations)

    # ---- The moves. One that does not apply returns the fit as it is.

    def grow(self, fit: Fit) -> Fit:
        """Add a hidden node. They stay fewer than half of the observed ones."""
        grown = fit.structure._replace(hidden=fit.hidden + 1)
        if grown in self.tabu or grown.hidden > min(TUNING.most_hidden, (self.data.nodes - 1) // 2):
            return fit
        self.tabu.add(grown)
        # What a fit leaves is the better guide under a flexible filter, unless it is only noise.
        guides = [False] if fit.explains else [fit.flexible, not fit.flexible]
        # Far from the data, a new node can lie idle for some steps and then gain much.
        target = self.score(fit) if fit.near else NO_TARGET
        return self.first_better(fit, (moves.add_hidden_node(fit, g) for g in guides), target)

    def drive(self, fit: Fit) -> Fit:
        """Add a driver to a fit that misses the data, or in place of what can imitate one."""
        if fit.drivers.max() >= low_rank.most_drivers(self.data):
            return fit
        hosts = [] if fit.explains else [fit]
        if fit.model.per_node and not fit.drivers.any():
            models = [Model(shift, fit.model.filter) for shift in self.shifts]
            hosts += [moves.switch(fit, model) for model in models if not model.per_node]
        return self.challenge(fit, map(moves.add_driver, hosts))

    def shrink(self, fit: Fit) -> Fit:
        """Drop a hidden node, or a driver from one graph or from all."""
        fewer = [moves.drop_hidden_node(fit)] if fit.hidden else []
        if fit.drivers.any():
            fewer += [moves.drop_driver(fit, everywhere) for everywhere in (True, False)]
        # A node may have had the credit for steps that the fit needed anyway, so look again.
        self.tabu -= {other.structure for other in fewer}
        return self.challenge(fit, fewer)

    def restart(self, fit: Fit) -> Fit:
        """Restart a flexible filter's worst node and, if it misses the data, whole graphs."""
        if not fit.flexible:
            return fit
        restarts = [moves.rewire] if fit.explains else [moves.rewire, moves.reheat]
        if not fit.explains and moves.laggards(fit).any():
            restarts.append(moves.borrow)
        return self.first_better(fit, (move(fit) for move in restarts), self.score(fit))

    def switch(self, fit: Fit) -> Fit:
        """Race the untried models that differ from this one in the shift, filter or gains.

        A fit that explains the data only tries other shifts, without gains, and only if `suspect`.
        """
        model = fit.model
        models = [model._replace(shift=shift) for shift in self.shifts]
        if fit.explains:
            models = [other._replace(gains=False) for other in models if fit.suspect]
        else:
            models += [model._replace(filter=family) for family in FILTERS if self.ample]
            models += [model._replace(gains=not model.gains)]
        tried = {structure.model for structure in self.tabu}
        models = [other for other in models if other not in tried]
        return self.challenge(fit, (moves.switch(fit, other) for other in models))
