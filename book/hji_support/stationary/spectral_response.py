"""The families of filters: the power spectral density that each allows, and how it is fitted.

A filter sees the shift's eigenvalues as graph `frequencies`, rescaled to run from 0 to 1. So its
coefficients stay valid however the shift changes.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hji_support.utils.linalg import diagonals, outer
from hji_support.utils.types import Array

LEAST_POWER = -3.0  # A monotone filter runs from a graphical model seen through much noise
MOST_POWER = 0.5  # to a filter with two taps.
FIRST_POWER = -0.35  # Between those of the usual filters, from -1 to 0.5.
FEWEST_TERMS = 5  # The spectrum under a filter of three taps is a quartic.
MOST_TERMS = 11  # Six taps. A longer filter is left to the arbitrary family.
TERM_COST = 3.0  # Nats: the Bayesian information criterion's, at a few hundred samples.
NUDGE = 1e-6  # For derivatives by finite differences, in numbers of order one.
WILDEST_TERM = 10.0  # Times the largest variance. Tied frequencies would leave a term unbounded.

# Safeguards of the Gauss-Newton method.
NEWTON_STEPS = 2  # Each fit starts from the last, so a few suffice.
NEWTON_DAMPING = 1e-3  # A flat response leaves the power undetermined.
POWER_STEP = 0.25  # The most that one step moves the power,
LEVEL_STEP = 1.5  # and the logarithm of the variance at either end.
LEAST_SHARE = 0.05  # In one step a variance falls to no less than this share of itself,
MOST_RATIO = 4.0  # and rises to no more than this multiple.


class Periodogram(NamedTuple):
    """What the data say of the variance along each eigenvector, to second order."""

    frequencies: Array  # (K, N)
    variances: Array  # (K, N), as the model has them now.
    score: Array  # (K, N), the slope of the likelihood in each variance.
    overlap: Array  # (K, N, N), whose entries, squared, are its curvature.
    information: Array  # (K,), half the samples that the fit is worth.

    @property
    def weights(self) -> Array:
        """One over each variance's standard error, for one sample."""
        # A constant sum hides one direction, whose overlap is then rounding of either sign.
        return abs(diagonals(self.overlap)) + NUDGE / self.variances

    @property
    def measured(self) -> Array:
        """The variance that each frequency would choose alone."""
        return self.variances + self.score / self.weights**2


class FittedFilter(NamedTuple):
    """A filter, and the changes of the variances that its coefficients could bring about."""

    coefficients: Array
    tangent: Array  # (K, N, coefficients), with orthonormal or zero columns.


class Family(Protocol):
    """What each family of filters provides."""

    def density(self, coefficients: Array, frequencies: Array) -> Array:
        """Return the power spectral density: the variance at each frequency."""

    def fit(self, coefficients: Array | None, data: Periodogram) -> FittedFilter:
        """Improve the coefficients, or find first ones."""


class Monotone:
    """Some power p of the variance is a straight line in the frequency.

    p = -1 is a Gaussian graphical model, -1/2 an autoregression, and 0 heat diffusion.
    The coefficients are the logarithms of the variance at the two ends, and p.
    """

    def density(self, coefficients: Array, frequencies: Array) -> Array:
        first = coefficients[..., :1]
        last = coefficients[..., 1:2]
        power = coefficients[..., 2:]
        power = np.where(abs(power) < NUDGE**2, NUDGE**2, power)
        line = frequencies * np.expm1(power * (last - first))
        return np.exp(first + np.log1p(np.maximum(line, NUDGE**2 - 1)) / power)

    def fit(self, coefficients: Array | None, data: Periodogram) -> FittedFilter:
        measured = data.measured
        if coefficients is None:
            coefficients = self._first_coefficients(data)
        ridge = (1 / data.weights - data.variances).clip(0)
        nudges = NUDGE * np.eye(4, 3, -1)  # None, and then each coefficient in turn.
        for _ in range(NEWTON_STEPS):
            densities = self.density(coefficients[:, None] + nudges, data.frequencies[:, None])
            now = densities[:, 0]
            slopes = (densities[:, 1:] - now[:, None]) / NUDGE / (now + ridge)[:, None]
            errors = ((measured - now) / (now + ridge)).clip(LEAST_SHARE - 1, MOST_RATIO - 1)
            coefficients = coefficients + self._newton_step(slopes, errors, coefficients[:, 2])
        return FittedFilter(coefficients, np.linalg.qr(slopes.mT).Q)

    def _first_coefficients(self, data: Periodogram) -> Array:
        """Draw a straight line through the logarithms of the variances."""
        logs = np.log(np.maximum(data.measured, LEAST_SHARE * data.variances))
        ends = np.stack([1 - data.frequencies, data.frequencies], axis=2)
        levels = (np.linalg.pinv(ends) @ logs[..., None])[..., 0]
        return np.column_stack([levels, np.full(len(levels), FIRST_POWER)])

    def _newton_step(self, slopes: Array, errors: Array, power: Array) -> Array:
        """Move the power within its bounds, and then the two ends to suit it."""
        curvature = slopes @ slopes.mT + NEWTON_DAMPING * np.eye(3)
        pull = slopes @ errors[..., None]
        wanted = np.linalg.solve(curvature, pull)[:, 2, 0].clip(-POWER_STEP, POWER_STEP)
        move = (power + wanted).clip(LEAST_POWER, MOST_POWER) - power
        left = pull[:, :2] - curvature[:, :2, 2:] * move[:, None, None]
        levels = np.linalg.solve(curvature[:, :2, :2], left)[..., 0]
        return np.column_stack([levels.clip(-LEVEL_STEP, LEVEL_STEP), move])


class Polynomial:
    """The variance is a Chebyshev series in the frequency, which may fall and rise again.

    A term beyond the fewest must earn its cost.
    """

    def density(self, coefficients: Array, frequencies: Array) -> Array:
        terms = chebvander(2 * frequencies - 1, coefficients.shape[1] - 1)
        return np.vecdot(terms, coefficients[:, None])

    def fit(self, coefficients: Array | None, data: Periodogram) -> FittedFilter:
        weights = data.weights
        nodes = weights.shape[1]
        most = min(MOST_TERMS, nodes)
        fewest = min(FEWEST_TERMS, most)
        root = np.linalg.cholesky(data.overlap**2 / outer(weights) + NUDGE * np.eye(nodes))
        target = root.mT @ (data.variances * weights)[..., None]
        target += np.linalg.solve(root, (data.score / weights)[..., None])
        terms = chebvander(2 * data.frequencies - 1, most - 1) * weights[..., None]
        largest = WILDEST_TERM * data.variances.max(axis=1) * np.sqrt(data.information)
        ridge = np.eye(most) / largest[:, None, None]
        directions, triangle = np.linalg.qr(np.concatenate([root.mT @ terms, ridge], axis=1))
        parts = (directions[:, :nodes].mT @ target)[..., 0]
        worth = np.cumsum(data.information[:, None] * parts**2 / 2 - TERM_COST, axis=1)
        kept = np.arange(most) < fewest + worth[:, fewest - 1 :].argmax(axis=1, keepdims=True)
        coefficients = np.linalg.solve(triangle, (parts * kept)[..., None])[..., 0]
        return FittedFilter(coefficients, np.linalg.qr(terms).Q * kept[:, None])


class Arbitrary:
    """Each eigenvector has a variance of its own. This assumes stationarity and nothing more."""

    def density(self, coefficients: Array, frequencies: Array) -> Array:
        return coefficients

    def fit(self, coefficients: Array | None, data: Periodogram) -> FittedFilter:
        variances = np.maximum(data.measured, LEAST_SHARE * data.variances)
        tangent = np.broadcast_to(np.eye(variances.shape[1]), data.overlap.shape)
        return FittedFilter(variances, tangent)


FILTERS: dict[str, Family] = {
    "monotone": Monotone(),
    "polynomial": Polynomial(),
    "arbitrary": Arbitrary(),
}
