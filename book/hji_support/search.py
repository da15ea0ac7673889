"""The search over models: try starts, add hidden nodes and flip switches while the cost falls."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from hji_support import starts
from hji_support.checks import choose
from hji_support.model import SHIFTS, Model, Moments, to_matrices
from hji_support.propagation import Fit, add_hidden_node, begin, run, switch
from hji_support.starts import Recipe

PROBE_STEPS = 5  # Enough to rank the starts.
SWITCH_STEPS = 10  # Enough for a fit to adapt to one switch,
GROWTH_STEPS = 14  # and for a new hidden node to find its neighbours.
FINAL_STEPS = 40
FINAL_PACE = 0.5  # Shorter steps calm a fit that is still circling.
HIDDEN_MARGIN = 5.0  # Nats by which a hidden node must lower the cost: odds of 150 to 1.
MOST_HIDDEN = 12  # Each costs a fit of its own, and so many are rarely told apart.
HIDDEN_SHARE = 0.4  # Nor are there more hidden nodes than this share of the observed ones.
PROMISING = 1.1  # A start is pursued only if its cost is within this factor of the best start's.
NEARLY = 2.0  # A model whose misfit is under this is close enough to be taken at its word.
LOOSE_POWER = -0.5  # Midway between a precision matrix and heat diffusion, and near both.
LOOSE_SAMPLES = 2  # A loose fit inverts the covariance, which takes this many samples a node.
TRY_NODES = 200  # Random starts times nodes: many tries on a small graph, and one on a large.
MOST_TRIES = 8
POLYNOMIAL_NODES = 6  # On fewer, a quartic could fit any spectrum.

RECIPES = (
    Recipe(),
    Recipe(signed=True, strictness=15),
    Recipe("Laplacian"),
    Recipe(gains=True, strictness=4),
)
SECOND_RECIPES = (
    Recipe("precision", strictness=15),
    Recipe(strictness=30, degree=4),
    Recipe("Laplacian", strictness=4, degree=2.5),
    Recipe(gains=True, strictness=10),
    Recipe(signed=True, strictness=30, degree=4),
    Recipe(strictness=4, degree=2.2),
    Recipe(degree=6),
)
STAGES = 5  # For the progress bar.

by_cost = operator.attrgetter("cost")


def allowed(shift: str) -> tuple[str, ...]:
    """Return the shifts that the user's choice leaves open."""
    names = {name.lower(): (name,) for name in SHIFTS} | {"auto": SHIFTS}
    spelling = shift.lower().replace("ized", "ised") if isinstance(shift, str) else shift
    choose("shift", spelling, *names)
    return names[spelling]


class Search:
    """Looks for the model of least cost, among those with one of the allowed `shifts`."""

    def __init__(self, data: Moments, shifts: tuple[str, ...], bar: Any) -> None:
        self.data = data
        self.shifts = shifts
        self.bar = bar
        self.rng = np.random.default_rng(0)  # Fixed, so that the same data give the same graphs.
        self.most_hidden = min(MOST_HIDDEN, int(HIDDEN_SHARE * data.nodes))
        self.stages: list[Fit] = []

    def run(self, fit: Fit, steps: int, pace: float = 1.0) -> Fit:
        """Run a fit, and show that work goes on."""
        self.bar.update(0)
        return run(fit, steps, pace)

    def monotone_starts(self) -> Iterator[Fit]:
        """Yield fits that start from the partial correlations."""
        edges = starts.partial_correlations(self.data)
        plain = [
            Model(shift) for shift in self.shifts if shift != "normalised" or len(self.shifts) == 1
        ]
        for model in [*plain, Model(self.shifts[0], gains=True)]:
            yield self.run(begin(self.data, model, edges), PROBE_STEPS)

    def polynomial_starts(self, recipes: tuple[Recipe, ...]) -> Iterator[Fit]:
        """Yield fits that start from sparse matrices which commute with the covariances."""
        data = self.data
        tries = int(np.clip(TRY_NODES // data.nodes, 1, MOST_TRIES))
        for recipe in recipes:
            if len(self.shifts) == 1:
                recipe = recipe._replace(shift=self.shifts[0])
            log_gains = starts.balancing_gains(data) if recipe.gains else -data.log_deviations
            edges = starts.commuting(data, recipe, log_gains, tries, self.rng)
            model = Model(recipe.shift, "polynomial", recipe.gains)
            yield self.run(begin(data, model, edges, log_gains), PROBE_STEPS)

    def grow(self, fit: Fit) -> Fit:
        """Add hidden nodes for as long as each has a neighbour and beats the fit without it."""
        fit = self.run(fit, SWITCH_STEPS)
        while fit.hidden < self.most_hidden:
            larger = self.run(add_hidden_node(fit), GROWTH_STEPS)
            links = to_matrices(larger.outcome.belief.present)[:, -1, : self.data.nodes]
            if larger.cost > fit.cost - HIDDEN_MARGIN or links.max() <= 0.5:
                break
            fit = larger
        return fit

    def neighbours(self, fit: Fit) -> Iterator[Model]:
        """Yield the models that differ from this fit's in one switch."""
        model = fit.model
        for shift in self.shifts:
            if shift != model.shift:
                yield model._replace(shift=shift)
        yield model._replace(gains=not model.gains)
        if model.filter != "monotone":
            yield model._replace(filter="monotone")
        if not fit.explains and self.data.nodes >= POLYNOMIAL_NODES:
            for family in ("polynomial", "free"):
                if family != model.filter:
                    yield model._replace(filter=family)

    def pursue(self, fit: Fit) -> Fit:
        """Grow a fit, and flip one switch at a time, for as long as that lowers the cost."""
        tried = {fit.model}
        fit = self.grow(fit)
        while models := [model for model in self.neighbours(fit) if model not in tried]:
            tried.update(models)
            probes = [self.run(switch(fit, model), PROBE_STEPS) for model in models]
            rival = self.run(min(probes, key=by_cost), SWITCH_STEPS)
            if rival.cost > fit.cost - HIDDEN_MARGIN:
                break
            fit = self.grow(rival)
        return fit

    def loose(self) -> Fit:
        """Fit the loose model, for signals that no strict one explains."""
        model = Model(self.shifts[0], gains=True, power=LOOSE_POWER)
        edges = starts.partial_correlations(self.data)
        return self.grow(self.run(begin(self.data, model, edges), SWITCH_STEPS))

    def keep(self, fit: Fit) -> Fit:
        """Note the best fit after a stage."""
        self.stages.append(fit)
        self.bar.update()
        return fit

    def best(self) -> Fit:
        """Return the best fit that can be found."""
        data = self.data
        best = min(self.monotone_starts(), key=by_cost)
        record = best.cost
        pending = [best]
        if best.outcome.misfit.max() < 2 * NEARLY:
            best = self.keep(self.pursue(pending.pop()))
        for recipes in (RECIPES, SECOND_RECIPES):
            if (best.explains and not pending) or data.nodes < POLYNOMIAL_NODES:
                break
            probes = sorted([*self.polynomial_starts(recipes), *pending], key=by_cost)
            record = min(record, probes[0].cost)
            for probe in probes[:2]:
                if probe.cost <= PROMISING * record and not (best.explains and not pending):
                    best = min(best, self.pursue(probe), key=by_cost)
                    pending = []
            self.keep(best)
            if best.model.filter == "monotone":
                break
        if pending:
            best = self.pursue(best)
        self.strict = best
        enough = data.samples.min() >= LOOSE_SAMPLES * data.nodes
        if enough and not best.explains:
            best = self.keep(min(best, self.loose(), key=by_cost))
        return self.keep(self.run(best, FINAL_STEPS, FINAL_PACE))
