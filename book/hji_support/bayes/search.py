"""The search for the stationary model of greatest evidence.

Each round races a grid of starts by successive halving. A winner that beats all earlier winners
is improved by hill climbing. The search ends once a fit is near the data, or the rounds run out.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from hji_support.bayes import initialisation, low_rank, model_free, moves
from hji_support.bayes.expectation_propagation import SLOW_PACE, Fit, Structure, step
from hji_support.bayes.low_rank import Hidden
from hji_support.bayes.model import SHIFTS, Model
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


def most_drivers(nodes: int) -> int:
    """Return how many drivers so many nodes can tell from edges."""
    return min(TUNING.most_drivers, nodes // TUNING.nodes_per_driver)


class Search:
    """Looks for the best model among those with one of the allowed `shifts`."""

    def __init__(
        self, data: SufficientStatistics, hidden: Hidden, shifts: tuple[str, ...], bar: ProgressBar
    ) -> None:
        self.hidden = hidden
        self.data = data
        self.shifts = shifts
        self.bar = bar
        self.rng = np.random.default_rng(0)  # Fixed, so that the same data give the same graphs.
        self.margin = TUNING.margin + TUNING.margin_per_entry * data.count * data.entries
        self.partial = initialisation.partial_correlations(data)
        self.sparse = self.partial.concentration > TUNING.concentration
        # With fewer nodes a polynomial fits any spectrum, and with fewer samples a null space.
        self.flexible = TUNING.fewest_terms < data.nodes <= data.samples.max()
        self.powers = itertools.cycle(TUNING.balance_powers)
        self.climbed: list[Fit] = []
        self.monotone: list[Fit] = []  # The winning starts with such a filter.
        self.tabu: set[Structure] = set()  # What the present climb has tried.

    def best(self) -> Fit:
        """Return the best fit that can be found."""
        record = -np.inf
        for starts in filter(None, map(list, self.rounds())):
            winner = self.race(starts, record)
            if winner.model.filter == "monotone":
                self.monotone.append(winner)
            if self.score(winner) > record + self.margin:
                record = record if winner.drivers.any() else self.score(winner)
                self.climbed.append(self.climb(winner))
        best = self.leader
        if best.outcome.gap < TUNING.settled:
            return best
        calmed = self.run(dataclasses.replace(best, pace=SLOW_PACE), steps=2 * TUNING.steps)
        return max(calmed, best, key=self.steady_score)

    @property
    def leader(self) -> Fit:
        """The best fit so far."""
        return max(self.climbed, key=self.score)

    def leads(self, fit: Fit) -> bool:
        """Say whether a fit has a clear lead in evidence over those with a monotone filter.

        A fit that misses the data has none if the partial correlations are sparse, since then no
        filter fits.
        """
        if fit.model.filter == "monotone" or (self.sparse and not fit.explains):
            return False
        target = self.score(fit) - TUNING.clear_lead * self.data.count * self.data.entries
        starts = self.monotone_starts(self.partial.edges, (fit.model.shift,))
        return all(self.score(rival) < target for rival in self.monotone or [self.race(starts, target)])

    def score(self, fit: Fit) -> float:
        """Return a model's log posterior. Its prior falls by two margins with each hidden node."""
        return float(fit.outcome.evidence - 2 * self.margin * (fit.hidden + fit.drivers.max()))

    def steady_score(self, fit: Fit) -> float:
        """Return the score, less a margin for each time that the edges overshoot `settled`."""
        return self.score(fit) - self.margin * fit.outcome.gap / TUNING.settled

    def settled(self, fit: Fit) -> bool:
        """Say whether a fit's evidence and edges have stopped moving."""
        return abs(fit.gain) < self.margin / 4 and fit.outcome.gap < TUNING.settled

    def hopeless(self, fit: Fit, target: float) -> bool:
        """Say whether a fit would miss this score, even if it kept its pace for some steps."""
        hope = TUNING.horizon * abs(fit.gain) + TUNING.plateau * self.margin
        return self.score(fit) + (0 if self.settled(fit) else hope) < target

    def run(self, fit: Fit, target: float = -np.inf, steps: int = TUNING.steps) -> Fit:
        """Step until a fit settles, and return it. If it is hopeless or slow, return its best."""
        seen: list[Fit] = []
        while not self.settled(fit):
            fit = step(fit)
            seen.append(fit)
            self.bar.update()
            if self.hopeless(fit, target) or len(seen) == steps:
                return max(reversed(seen), key=self.steady_score)
        return fit

    def race(self, entrants: Iterable[Fit], target: float) -> Fit:
        """Run all fits for a few steps and keep the better half, until one is left to finish."""
        fits = list(entrants)
        while len(fits) > 1:
            fits = [self.run(fit, target, TUNING.trial_steps) for fit in fits]
            fits.sort(key=self.score, reverse=True)
            bar = max(target, self.score(fits[0]))
            hopeful = [fit for fit in fits[: len(fits) // 2] if not self.hopeless(fit, bar)]
            if not hopeful:
                return fits[0]
            fits = hopeful
        return self.run(fits[0], target)

    def challenge(self, fit: Fit, neighbours: Iterable[Fit]) -> Fit:
        """Race the neighbours that this climb has not tried. With none, return the fit."""
        fresh = {other.structure: other for other in neighbours if other.structure not in self.tabu}
        self.tabu.update(fresh)
        return self.race(fresh.values(), self.score(fit)) if fresh else fit

    def climb(self, fit: Fit) -> Fit:
        """Repeat each kind of move in turn while it gains the margin, until none does."""
        self.tabu = {fit.structure}
        kinds = collections.deque([self.grow, self.reheat, self.switch, self.drive, self.shrink])
        failures = 0
        while failures < len(kinds):
            neighbour = kinds[0](fit)
            if self.score(neighbour) > self.score(fit) + self.margin:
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
        grid = itertools.product(passes, TUNING.strictness) if self.flexible else ()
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
        count = max(self.hidden.allowed.sum(), 1)
        hinted = len(self.hidden.evidence) or self.leader.model.gains or not self.leader.explains
        if hinted and most_drivers(self.data.nodes):
            R = low_rank.given(model_free.regularised(self.data, 0), self.hidden.edges[:, :count])
            rest = dataclasses.replace(self.data, correlations=R)
            edges = initialisation.partial_correlations(rest).edges
            yield from self.monotone_starts(edges, self.shifts, count)

    def polynomial_starts(self, gains: bool, strictness: float) -> Iterator[Fit]:
        """Yield fits from commuting matrices: a plain start, and it with each choice flipped."""
        data = self.data
        guess = initialisation.guessed_gains(data, next(self.powers))
        plain = initialisation.Start(self.shifts[0], gains, signed=False, strictness=strictness)
        starts = [plain._replace(shift=shift) for shift in self.shifts[:2]]
        starts += [plain._replace(signed=True), plain._replace(gains=not gains)]
        for start in starts:
            log_gains = guess if start.gains else -data.log_deviations
            edges = initialisation.commuting(data, start, log_gains, self.rng, self.bar)
            yield moves.begin(data, Model(start.shift, "polynomial", start.gains), edges, log_gains)

    def exact_starts(self) -> Iterator[Fit]:
        """Yield the fit from the graphs that exact covariances fix, if they do."""
        data = self.data
        exact = data.samples.min() >= EXACT_SAMPLES and "adjacency" in self.shifts and self.flexible
        if exact and (edges := initialisation.templates(data)) is not None:
            yield moves.begin(data, Model("adjacency", "arbitrary"), edges, -data.log_deviations)

    # ---- The moves. One that does not apply returns the fit as it is.

    def grow(self, fit: Fit) -> Fit:
        """Add a hidden node. They stay fewer than half of the observed ones."""
        room = fit.hidden < min(TUNING.most_hidden, (self.data.nodes - 1) // 2)
        if not room:
            return fit
        grown = moves.add_hidden_node(fit)
        if grown.structure in self.tabu:
            return fit
        self.tabu.add(grown.structure)
        return self.run(grown, self.score(fit) if fit.near else -np.inf)

    def drive(self, fit: Fit) -> Fit:
        """Add a driver to a fit that misses the data."""
        wanted = fit.drivers.max() < most_drivers(self.data.nodes) and not fit.explains
        return self.challenge(fit, [moves.add_driver(fit)]) if wanted else fit

    def shrink(self, fit: Fit) -> Fit:
        """Drop a hidden node, or a driver from one graph or from all."""
        fewer = [moves.drop_hidden_node(fit)] if fit.hidden else []
        if fit.drivers.any():
            fewer += [moves.drop_driver(fit, everywhere) for everywhere in (True, False)]
        return self.challenge(fit, fewer)

    def reheat(self, fit: Fit) -> Fit:
        """Restart a flexible filter from its own edges, and then from those of its best graph."""
        for borrow in (False, True):
            applies = moves.laggards(fit).any() or not borrow
            if applies and fit.model.filter != "monotone" and not fit.explains:
                fit = max(fit, self.run(moves.reheat(fit, borrow), self.score(fit)), key=self.score)
        return fit

    def switch(self, fit: Fit) -> Fit:
        """Race the untried models that differ from this one in the shift, filter or gains.

        A fit that explains the data only tries other shifts, without gains, and only if it has
        something that could be making up for a wrong one: gains, a diagonal or uneven weights.
        """
        model = fit.model
        models = [model._replace(shift=shift) for shift in self.shifts]
        if fit.explains:
            uneven = fit.prior.spread > TUNING.spread / 2
            suspect = model.gains or model.shift == "precision" or uneven
            models = [other._replace(gains=False) for other in models if suspect]
        else:
            models += [model._replace(filter=family) for family in FILTERS if self.flexible]
            models += [model._replace(gains=not model.gains)]
        tried = {structure.model for structure in self.tabu}
        models = [other for other in models if other not in tried]
        return self.challenge(fit, (moves.switch(fit, other) for other in models))
