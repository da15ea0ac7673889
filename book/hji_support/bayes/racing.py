"""Running fits against each other, so that steps go to those that can still win."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from hji_support.bayes.expectation_propagation import SLOW_PACE, Fit, step
from hji_support.bayes.tuning import TUNING
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.utils.progress import ProgressBar

NO_TARGET = float("-inf")


class Racing:
    """Scores fits to the same data, and steps them until they settle or are hopeless."""

    def __init__(self, data: SufficientStatistics, bar: ProgressBar) -> None:
        self.data = data
        self.bar = bar
        self.margin = TUNING.margin + TUNING.margin_per_entry * data.count * data.entries
        self.plateau = TUNING.plateau * self.margin

    def score(self, fit: Fit) -> float:
        """Return a model's log posterior. Its prior falls by two margins with each hidden node."""
        return float(fit.outcome.evidence - 2 * self.margin * (fit.hidden + fit.drivers.max()))

    def beats(self, fit: Fit, other: Fit) -> bool:
        """Say whether a fit leads another by the margin."""
        return self.score(fit) > self.score(other) + self.margin

    def steady_score(self, fit: Fit) -> float:
        """Return the score, less a margin for each time that the edges overshoot `settled`."""
        return self.score(fit) - self.margin * fit.outcome.gap / TUNING.settled

    def settled(self, fit: Fit) -> bool:
        """Say whether a fit's evidence and edges have stopped moving."""
        return abs(fit.gain) < self.margin / 4 and fit.outcome.gap < TUNING.settled

    def hopeless(self, fit: Fit, target: float) -> bool:
        """Say whether a fit would miss this score, even if it kept its pace for some steps."""
        hope = TUNING.horizon * abs(fit.gain) + self.plateau
        return self.score(fit) + (0 if self.settled(fit) else hope) < target

    def run(self, fit: Fit, target: float = NO_TARGET, steps: int = TUNING.steps) -> Fit:
        """Step until a fit settles, and return it. If it is hopeless or slow, return its best."""
        seen: list[Fit] = []
        merit = self.steady_score if steps > TUNING.trial_steps else self.score  # Trials all move.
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
            fits = [self.run(fit, target, TUNING.trial_steps) for fit in fits]
            fits.sort(key=self.score, reverse=True)
            mark = max(target, self.score(fits[0]))
            hopeful = [fit for fit in fits[: len(fits) // 2] if not self.hopeless(fit, mark)]
            if not hopeful:
                return fits[0]
            fits = hopeful
        return self.run(fits[0], target)

    def calmed(self, fit: Fit) -> Fit:
        """Go on with shorter steps, if a fit's edges still move."""
        if fit.outcome.gap < TUNING.settled:
            return fit
        slower = self.run(dataclasses.replace(fit, pace=SLOW_PACE), steps=2 * TUNING.steps)
        return max(slower, fit, key=self.steady_score)
