"""Running fits against each other, so that steps go to those that can still win."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.stationary.expectation_propagation import SETTLED, SLOW_PACE, Fit, step
from hji_support.utils.progress import ProgressBar

TRIAL_STEPS = 3  # Each round of successive halving.
STEPS = 14  # Enough for a fit to adapt to a move.
MARGIN = 4.0  # The nats that a move must gain, since evidence is approximate:
MARGIN_PER_ENTRY = 0.005  # more so, the more numbers the covariances hold.
FAR_MARGIN = 0.05  # For each entry. Any move takes a tenth off the residual of a wrong graph.
HORIZON = 4.0  # Gains shrink, so all later ones seldom add up to this many of the last.
PLATEAU = 12.0  # Margins that a fit can still gain after it seems to have stalled.
NO_TARGET = float("-inf")


class Racing:
    """Scores fits to the same data, and steps them until they settle or are hopeless."""

    def __init__(self, data: SufficientStatistics, bar: ProgressBar) -> None:
        self.data = data
        self.bar = bar
        self.entries = data.count * data.entries
        self.margin = MARGIN + MARGIN_PER_ENTRY * self.entries
        self.plateau = PLATEAU * self.margin

    def score(self, fit: Fit) -> float:
        """Return a model's log posterior. Its prior falls by two margins with each hidden node."""
        return float(fit.outcome.evidence - 2 * self.margin * (fit.hidden + fit.drivers.max()))

    def beats(self, fit: Fit, other: Fit) -> bool:
        """Say whether a fit leads another by the margin, which is wider for a wrong graph."""
        margin = self.margin + FAR_MARGIN * self.entries * other.heterogeneity * other.blurred
        return self.score(fit) > self.score(other) + margin

    def steady_score(self, fit: Fit) -> float:
        """Return the score, less a margin for each time that the edges overshoot `settled`."""
        return self.score(fit) - self.margin * fit.outcome.gap / SETTLED

    def settled(self, fit: Fit) -> bool:
        """Say whether a fit's evidence and edges have stopped moving."""
        return abs(fit.gain) < self.margin / 4 and fit.outcome.gap < SETTLED

    def hopeless(self, fit: Fit, target: float) -> bool:
        """Say whether a fit would miss this score, even if it kept its pace for some steps."""
        hope = HORIZON * abs(fit.gain) + self.plateau
        return self.score(fit) + (0 if self.settled(fit) else hope) < target

    def run(self, fit: Fit, target: float = NO_TARGET, steps: int = STEPS) -> Fit:
        """Step until a fit settles, and return it. If it is hopeless or slow, return its best."""
        seen: list[Fit] = []
        merit = self.steady_score if steps > TRIAL_STEPS else self.score  # Trials all move.
        while not self.settled(fit):
            fit = step(fit)
            seen.append(fit)
            self.bar.update()
            if self.hopeless(fit, target) or len(seen) == steps:
                return max(reversed(seen), key=merit)
        return fit

    def race(self, entrants: Iterable[Fit], target: float) -> Fit:
        """Run all fits for a few steps and keep the better half, until one is left to finish."""
        fits = list(entrants)
        while len(fits) > 1:
            fits = [self.run(fit, target, TRIAL_STEPS) for fit in fits]
            fits.sort(key=self.score, reverse=True)
            mark = max(target, self.score(fits[0]))
            hopeful = [fit for fit in fits[: len(fits) // 2] if not self.hopeless(fit, mark)]
            if not hopeful:
                return fits[0]
            fits = hopeful
        return self.run(fits[0], target)

    def calmed(self, fit: Fit) -> Fit:
        """Go on with shorter steps, if a fit's edges still move."""
        if fit.outcome.gap < SETTLED:
            return fit
        slower = self.run(dataclasses.replace(fit, pace=SLOW_PACE), steps=2 * STEPS)
        return max(slower, fit, key=self.steady_score)
