"""The search for the stationary model of greatest evidence.

Each round races a grid of starts. A winner that beats all earlier winners is improved by hill
climbing, which goes back to a model only if that is simpler. The search ends once a fit is near
the data, or cannot beat the model-free route, or the rounds run out.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hji_support.covariance.statistics import AMPLE, EXACT_SAMPLES, SufficientStatistics
from hji_support.estimate import Estimate, most_drivers
from hji_support.stationary import initialisation, moves
from hji_support.stationary.expectation_propagation import Fit, Structure
from hji_support.stationary.model import SHIFTS, Model
from hji_support.stationary.racing import NO_TARGET, Racing
from hji_support.stationary.spectral_response import FEWEST_TERMS, FILTERS
from hji_support.utils.linalg import TINY, correlations_of, pair_count
from hji_support.utils.progress import ProgressBar
from hji_support.utils.types import Array
from hji_support.utils.validation import choose

MOST_HIDDEN = 12  # Each costs a fit of its own, and so many are rarely told apart.
SPARSE = 0.72  # The concentration of the partial correlations. Most monotone filters give more,
DENSE = 0.5  # and hardly any gives less, unlike those that fall and rise.
SPARSEST = 0.9  # Those seldom give more, though the square of a sparse graph is fairly sparse too.
STRICTNESS = (10.0, 3.0, 30.0)  # Of the commuting starts, round by round: the best first.
BALANCE_POWERS = (-1.0, 0.5)  # Their guesses at gains fail on different graphs.
MISFIT_COST = 0.4  # Nats for each entry, charged to a fit whose residual is all beyond sampling.
DECISIVE = 0.15  # Nats for each entry. Measured signals seldom give the stationary model this lead.
FEW_NEGATIVE = 0.05  # With no more than this share of one sign, a graph is taken as unsigned.
DENIED = 0.05  # The model-free route's chance, below which it denies an edge.


def allowed_shifts(shift: str) -> tuple[str, ...]:
    """Return the shifts that the user's choice leaves open."""
    names = {name.lower(): (name,) for name in SHIFTS} | {"auto": SHIFTS, "none": ()}
    spelling = shift.lower().replace("ized", "ised") if isinstance(shift, str) else shift
    choose("shift", spelling, *names)
    return names[spelling]


class Climb(NamedTuple):
    """A start that set a record, and the fit that hill climbing made of it."""

    start: Fit
    end: Fit


class Search(Racing):
    """Looks for the best model among those with one of the allowed `shifts`."""

    def __init__(
        self, data: SufficientStatistics, rival: Estimate, shifts: tuple[str, ...], bar: ProgressBar
    ) -> None:
        super().__init__(data, bar)
        self.rival = rival
        self.shifts = shifts
        self.rng = np.random.default_rng(0)  # Fixed, so that the same data give the same graphs.
        self.partial = initialisation.partial_correlations(data)
        self.sparse = self.partial.concentration > SPARSE
        # In a short table any partial correlations look sparse, and exact ones have a last resort.
        telling = AMPLE * data.nodes <= data.samples.min() < EXACT_SAMPLES
        self.may_suit_rival = telling and self.sparse
        self.suits_rival = telling and self.partial.concentration > SPARSEST
        # With fewer nodes a polynomial fits any spectrum, and with fewer samples a null space.
        self.ample = FEWEST_TERMS < data.nodes <= data.samples.max()
        self.powers = itertools.cycle(BALANCE_POWERS)
        self.climbs: list[Climb] = []
        self.tabu: set[Structure] = set()  # What the present climb has tried.

    def find(self) -> Fit:
        """Climb from each start that sets a record and could win. If all fail, try once more."""
        for starts in filter(None, map(list, self.rounds())):
            record = self.score(self.best_start) if self.climbs else NO_TARGET
            winner = self.race(starts, record)
            if not self.climbs or self.score(winner) > record + self.margin:
                end = winner if self.outclassed(winner) else self.climb(winner)
                self.climbs.append(Climb(winner, end))
        if not (self.leader.near or self.may_suit_rival):
            start = self.run(moves.reheat(self.best_start))
            self.climbs.append(Climb(start, self.climb(start)))
        return self.calmed(self.leader) if self.weight(self.leader) else self.leader

    @property
    def leader(self) -> Fit:
        """The best fit so far."""
        return max((climb.end for climb in self.climbs), key=self.score)

    @property
    def best_start(self) -> Fit:
        """The best start so far with no driver, since drivers flatter a wrong one."""
        undriven = (climb.start for climb in self.climbs if not climb.start.drivers.any())
        return max(undriven, key=self.score)

    def weight(self, fit: Fit) -> float:
        """Return a fit's weight beside the model-free route, from its lead in evidence.

        The better of two wrong models can still have wrong edges, so the lead pays for two signs
        of that. One is a residual beyond sampling. The other is edges that the model-free route
        denies though it holds there, as when a fit joins the parents of a directed graph.
        """
        lead = (self.score(fit) - self.rival.evidence) / self.entries
        lead -= MISFIT_COST * fit.heterogeneity
        if self.suits_rival or not fit.flexible:
            ours = fit.outcome.edges.present[:, : pair_count(self.data.nodes)]
            theirs = self.rival.edges.positive + self.rival.edges.negative
            lead -= np.average(theirs < DENIED, weights=ours + TINY)
        return float(np.clip(lead / DECISIVE, 0, 1))

    def outclassed(self, start: Fit) -> bool:
        """Say whether a start trails the other route, misses the data and has blurred weights."""
        hope = DECISIVE * self.entries
        behind = self.score(start) + hope < self.rival.evidence
        return behind and not start.near and start.blurred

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
        """Repeat each kind of move in turn while it beats the fit, until none does."""
        self.tabu = {fit.structure}
        kinds = collections.deque(
            [self.grow, self.restart, self.switch, self.drive, self.shrink, self.exchange]
        )
        failures = 0
        while failures < len(kinds):
            neighbour = kinds[0](fit)
            if self.beats(neighbour, fit):
                fit = neighbour
                failures = 0
                if kinds[0] == self.grow and moves.laggards(fit).any():
                    fit = self.restart(fit)  # A stuck graph needs this, and not another node.
            else:
                kinds.rotate(-1)
                failures += 1
        return fit

    # ---- The starts

    def rounds(self) -> Iterator[Iterator[Fit]]:
        """Yield rounds of starts until a fit is near the data, or none is likely to win.

        The sparser the partial correlations, the sooner the monotone round comes. Unless they are
        sparse, the grid of strictness is gone through again, with gains. Where they are sparse
        and the other route leads, a polynomial gets one round, or none if they are sparsest.
        """
        passes = [False] if self.sparse else [False, True]
        grid = itertools.product(passes, STRICTNESS) if self.ample else ()
        rounds = list(itertools.starmap(self.polynomial_starts, grid))
        monotone = self.monotone_starts(self.direct_edges())
        dense = self.partial.concentration < DENSE
        rounds.insert(0 if self.sparse else len(STRICTNESS) if dense else 1, monotone)
        due = not dense  # A polynomial with hidden nodes can imitate heat, so try that too.
        for starts in [*rounds, self.exact_starts()]:
            yield starts
            if starts is monotone:
                due = False
                yield self.driven_starts()
            if self.may_suit_rival and not self.weight(self.leader):
                done = self.suits_rival or starts is not monotone
            else:
                done = self.leader.near and not due
            if done:
                return

    def direct_edges(self) -> Array:
        """Return the model-free route's edges if they are positive, or else partial correlations.

        The first need fewer steps, but mislead under a constant sum or a high-pass filter.
        """
        edges = self.rival.edges
        unsigned = edges.negative.sum() < FEW_NEGATIVE * edges.positive.sum()
        return edges.weights if unsigned else self.partial.edges

    def monotone_starts(self, edges: Array, drivers: ArrayLike = 0) -> Iterator[Fit]:
        """Yield fits from these edges: one for each shift, and one with gains."""
        for model in [*map(Model, self.shifts), Model(self.shifts[0], gains=True)]:
            log_gains = -self.data.log_deviations * (not model.gains)
            yield moves.begin(self.data, model, edges, log_gains, drivers)

    def driven_starts(self) -> Iterator[Fit]:
        """Yield fits with drivers, if the model-free route or the best fit hints at one.

        A driver of all nodes hardly shows in the partial correlations, and passes for gains.
        """
        loadings = self.rival.hidden.loadings
        counts = loadings.any(axis=2).sum(axis=1) if loadings.size else 1
        leader = self.leader
        imitating = leader.hidden or leader.model.per_node or leader.blurred
        driven = any(kind.endswith("driver") for kind in self.rival.hidden.kinds)
        hinted = (
            driven or (loadings.size and imitating) or leader.model.gains or not leader.explains
        )
        if hinted and most_drivers(self.data):
            R = correlations_of(self.data.regularised(0) - loadings.mT @ loadings)
            rest = dataclasses.replace(self.data, correlations=R)
            edges = initialisation.partial_correlations(rest).edges
            yield from self.monotone_starts(edges, counts)

    def polynomial_starts(self, gains: bool, strictness: float) -> Iterator[Fit]:
        """Yield fits from commuting matrices: a plain start, and it with each choice flipped.

        Once a round has failed, they have a driver if the model-free route found a clear one.
        """
        data = self.data
        drivers = 1 if self.climbs and "driver" in self.rival.hidden.kinds else 0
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
        if grown in self.tabu or grown.hidden > min(MOST_HIDDEN, (self.data.nodes - 1) // 2):
            return fit
        self.tabu.add(grown)
        # What a fit leaves is the better guide under a flexible filter, unless it is only noise.
        guides = [False] if fit.explains else [fit.flexible, not fit.flexible]
        # Far from the data, a new node can lie idle for some steps and then gain much.
        target = self.score(fit) if fit.near else NO_TARGET
        return self.first_better(fit, (moves.add_hidden_node(fit, g) for g in guides), target)

    def drive(self, fit: Fit) -> Fit:
        """Add a driver to a fit that misses the data, or in place of what can imitate one."""
        if fit.drivers.max() >= most_drivers(self.data):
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

    def exchange(self, fit: Fit) -> Fit:
        """Try the hidden nodes as the other kind: a driver for the hubs, or a hub for a driver."""
        others = [moves.driver_to_hub(fit)] if fit.drivers.any() else []
        if fit.hidden and fit.drivers.max() < most_drivers(self.data):
            others.append(moves.hubs_to_driver(fit))
        return self.challenge(fit, others)

    def restart(self, fit: Fit) -> Fit:
        """Restart a flexible filter's worst node, and whole graphs that miss the data."""
        restarts = [moves.rewire] if fit.flexible else []
        if not fit.explains:
            restarts.append(moves.reheat)
        if not fit.explains and moves.laggards(fit).any():
            restarts.insert(0, moves.borrow)
        better = self.first_better(fit, (move(fit) for move in restarts), self.score(fit))
        if better is not fit:  # What failed on the old edges may succeed on these.
            self.tabu = {fit.structure}
        return better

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
