"""The search over models: try starts, add hidden nodes and flip switches while the cost falls."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from hji_support import starts
from hji_support.checks import choose
from hji_support.model import SHIFTS, Model, Moments, to_matrices
from hji_support.propagation import Fit, add_hidden_node, begin, drop_hidden_node, run, shake, switch
from hji_support.starts import Recipe

PROBE_STEPS = 5  # Enough to rank the starts.
SWITCH_STEPS = 10  # Enough for a fit to adapt to one switch,
GROWTH_STEPS = 14  # and for a new hidden node to find its neighbours.
FINAL_STEPS = 40
FINAL_PACE = 0.5  # Shorter steps calm a fit that is still circling.
MARGIN = 8.0  # Nats that a hidden node or a switch must save. A cost is uncertain by a few.
MOST_HIDDEN = 12  # Each costs a fit of its own, and so many are rarely told apart.
HIDDEN_SHARE = 0.4  # Nor are there more hidden nodes than this share of the observed ones.
FIRST_SHIFTS = 3  # The last of `SHIFTS` is so like an adjacency that a switch will reach it.
SPARSE_INVERSE = 0.72  # Of `Partial.share`. Filters that fall and rise again give 0.4 to 0.6.
PROMISING_MISFIT = 8.0  # A monotone start that is this near is also pursued before any other.
NO_DRIVE = 1.05  # A mean misfit so near 1 leaves nothing for a common drive to explain.
PROMISING = 1.15  # Another start is pursued only if it costs under this times the monotone one.
HOPELESS = 1.3  # A switch that first raises the cost by this factor does not recover.
UNLIKE_UNITS = 1.2  # If doing without gains raises it by this factor, every start has them.
NEARLY = 2.0  # With a misfit under this, further starts would find the same graphs.
ALIKE = 0.55  # The cosine above which two sets of edges are taken for one graph.
LOOSE_POWER = -0.5  # Midway between a precision matrix and heat diffusion, and near both.
LOOSE_SAMPLES = 2  # A loose fit inverts the covariance, which takes this many samples a node.
TRY_NODES = 200  # Random starts times nodes: many tries on a small graph, and one on a large.
MOST_TRIES = 8
POLYNOMIAL_NODES = 6  # On fewer, a quartic could fit any spectrum.

# The first round has one recipe for each kind of graph. Later ones vary strictness and degree.
RECIPES = (
    (
        Recipe(),
        Recipe(signed=True, strictness=15),
        Recipe("Laplacian"),
        Recipe(gains=True, strictness=4),
    ),
    (
        Recipe("precision", strictness=15),
        Recipe(strictness=30, degree=4),
        Recipe("Laplacian", strictness=4, degree=2.5),
        Recipe(gains=True, strictness=2, balance=-1),
        Recipe(strictness=4, degree=2.2),
    ),
    (
        Recipe("Laplacian", strictness=30),
        Recipe(signed=True, strictness=30, degree=4),
        Recipe(gains=True, strictness=4, degree=2.5, balance=0.5),
        Recipe(degree=6),
    ),
)
STAGES = len(RECIPES) + 2  # For the progress bar.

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
        self.partial, share = starts.partial_correlations(data)
        self.sparse_inverse = share > SPARSE_INVERSE

    def run(self, fit: Fit, steps: int, pace: float = 1.0) -> Fit:
        """Run a fit, and show that work goes on."""
        self.bar.update(0)
        return run(fit, steps, pace)

    def monotone_starts(self) -> Iterator[Fit]:
        """Yield fits that start from the partial correlations."""
        models = [Model(shift) for shift in self.shifts[:FIRST_SHIFTS]]
        for model in [*models, Model(self.shifts[0], gains=True)]:
            yield self.run(begin(self.data, model, self.partial), PROBE_STEPS)

    def polynomial_starts(self, recipes: tuple[Recipe, ...], gains: bool) -> Iterator[Fit]:
        """Yield fits that start from sparse matrices which commute with the covariances."""
        data = self.data
        tries = int(np.clip(TRY_NODES // data.nodes, 1, MOST_TRIES))
        for recipe in recipes:
            shift = recipe.shift if recipe.shift in self.shifts else self.shifts[0]
            recipe = recipe._replace(shift=shift, gains=bool(recipe.gains or gains))
            log_gains = -data.log_deviations
            if recipe.gains:
                log_gains = starts.balancing_gains(data, recipe.balance)
            edges = starts.commuting(data, recipe, log_gains, tries, self.rng)
            model = Model(shift, "polynomial", recipe.gains)
            yield self.run(begin(data, model, edges, log_gains), PROBE_STEPS)

    def seems_monotone(self, fit: Fit) -> bool:
        """Say whether a fit's edges are much like the partial correlations."""
        edges = fit.at.edges[:, : self.partial.shape[1]]
        lengths = np.linalg.norm(edges, axis=1) * np.linalg.norm(self.partial, axis=1)
        return bool((abs(np.vecdot(edges, self.partial)) >= ALIKE * lengths).all())

    def mend(self, fit: Fit) -> Fit:
        """Shake a fit whose filter is not monotone, in each way, while it leaves a misfit."""
        for borrow in (False, True)[: fit.data.count]:
            if fit.model.filter != "monotone" and not fit.explains:
                fit = min(fit, self.run(shake(fit, borrow), SWITCH_STEPS), key=by_cost)
        return fit

    def grow(self, fit: Fit, drive: bool = False) -> Fit:
        """Add hidden nodes for as long as each has a neighbour and beats the fit without it."""
        while fit.hidden < self.most_hidden:
            larger = self.run(add_hidden_node(fit, drive), GROWTH_STEPS)
            links = to_matrices(larger.outcome.belief.present)[:, -1, : self.data.nodes]
            if larger.cost > fit.cost - MARGIN or links.max() <= 0.5:
                break
            fit = larger
        return fit

    def explain(self, fit: Fit) -> Fit:
        """Add hidden nodes, and where those leave a misfit, try common drives before them."""
        grown = self.grow(fit)
        if fit.model.filter != "monotone" or grown.outcome.misfit.mean() < NO_DRIVE:
            return grown
        driven = self.grow(fit, drive=True)
        return grown if driven is fit else min(grown, self.grow(driven), key=by_cost)

    def prune(self, fit: Fit) -> Fit:
        """Drop hidden nodes that a later switch or shake has made needless."""
        while fit.hidden:
            smaller = self.run(drop_hidden_node(fit), GROWTH_STEPS)
            if fit.cost < smaller.cost - MARGIN:
                break
            fit = smaller
        return fit

    def neighbours(self, fit: Fit) -> Iterator[Model]:
        """Yield the models that differ from this fit's in one switch."""
        model = fit.model
        for shift in self.shifts:
            yield model._replace(shift=shift)
        yield model._replace(gains=not model.gains)
        if self.seems_monotone(fit):
            yield model._replace(filter="monotone")
        if not fit.explains and self.data.nodes >= POLYNOMIAL_NODES:
            yield model._replace(filter="polynomial")
            yield model._replace(filter="free")

    def pursue(self, fit: Fit) -> Fit:
        """Grow a fit, and flip one switch at a time, for as long as that lowers the cost."""
        tried = {fit.model}
        fit = self.run(fit, SWITCH_STEPS)
        while True:
            fit = self.explain(fit)
            mended = self.mend(fit)
            fit = self.grow(self.prune(mended)) if mended.cost < fit.cost - MARGIN else fit
            models = [model for model in self.neighbours(fit) if model not in tried]
            tried.update(models)
            probes = [self.run(switch(fit, model), PROBE_STEPS) for model in models]
            rival = min(probes, key=by_cost, default=None)
            if rival is None or rival.cost > HOPELESS * fit.cost:
                return fit
            rival = self.run(rival, SWITCH_STEPS)
            if rival.cost > fit.cost - MARGIN:
                return fit
            fit = self.prune(rival)

    def strict(self) -> Fit:
        """Pursue the most promising starts, until a model explains the data or none is left."""
        probes = sorted(self.monotone_starts(), key=by_cost)
        start = probes[0]
        unlike_units = start.model.gains and probes[1].cost > UNLIKE_UNITS * start.cost
        monotone_first = self.sparse_inverse or start.outcome.misfit.max() < PROMISING_MISFIT
        fits = [self.pursue(start)] if monotone_first else []
        rounds = RECIPES[:1] if self.sparse_inverse else RECIPES
        self.bar.update()
        for recipes in rounds if self.data.nodes >= POLYNOMIAL_NODES else ():
            if any(fit.explains for fit in fits):
                break
            probes = sorted(self.polynomial_starts(recipes, unlike_units), key=by_cost)
            fresh = [probe for probe in probes if not self.seems_monotone(probe)]
            if fresh and fresh[0].cost < PROMISING * min(start.cost, probes[0].cost):
                if not self.sparse_inverse or fresh[0].cost < PROMISING * fits[0].cost:
                    fits.append(self.pursue(fresh[0]))
            self.bar.update()
            if any(np.median(fit.outcome.misfit) < NEARLY for fit in fits):
                break
        if not monotone_first and all(PROMISING**2 * fit.cost > start.cost for fit in fits):
            fits.append(self.pursue(start))
        return min(fits, key=by_cost)

    def best(self) -> Fit:
        """Return the best fit that can be found: a strict one, or failing that a loose one."""
        data = self.data
        best = self.strict()
        enough = data.samples.min() >= LOOSE_SAMPLES * data.nodes
        if enough and not best.explains and (self.sparse_inverse or self.seems_monotone(best)):
            model = Model(self.shifts[0], gains=True, power=LOOSE_POWER)
            loose = self.explain(self.run(begin(data, model, self.partial), GROWTH_STEPS))
            best = min(best, loose, key=by_cost)
        self.bar.update()
        return self.run(best, FINAL_STEPS, FINAL_PACE)
