"""One row at a time: values that the rest of their row contradicts, and heavy tails."""

from __future__ import annotations

import numpy as np

from hji_support.covariance.marginals import DECILE
from hji_support.covariance.prewhitening import SIGNIFICANT
from hji_support.utils.linalg import TINY, correlations_of, quantiles, to_pairs
from hji_support.utils.types import Array, Mask

QUARTILE = 0.6745  # A Gaussian's third quartile, in standard deviations.
OUT_OF_LINE = 6.0  # Standard deviations from what the row predicts: one in 500 million by chance.
REPAIR_ROUNDS = 6  # Each mends the worst value in every row.
RIDGE = 1e-4  # So that a correlation matrix can be inverted, besides what few samples call for.
TAIL_SAMPLES = 3  # Samples a node below which a row's distance from the rest means little.
TAIL_ROUNDS = 3  # Of reweighting, which has all but settled by then.
HEAVY = 30.0  # A Student distribution with more degrees of freedom is as good as Gaussian.


def _precision(X: Array, gaps: Mask) -> Array:
    """Return a safe inverse of the covariance of centred rows, whose filled gaps lack noise."""
    rows, nodes = X.shape
    C = X.T @ X / rows
    ridge = RIDGE + (nodes / rows) ** 2 / 2 + gaps.mean(axis=0)
    return np.linalg.inv(C + np.diag(ridge * C.diagonal() + TINY))


def repair_outliers(X: Array, gaps: Mask, discrete: Mask) -> Array:
    """Put what its row predicts in place of each continuous outlier. Return the distances."""
    distances = np.zeros_like(X)
    for _ in range(REPAIR_ROUNDS):
        precision = _precision(X, gaps)
        errors = X @ precision / precision.diagonal()
        usual = quantiles(np.where(gaps, np.nan, abs(errors)), [0.8]) / DECILE
        sizes = abs(errors) / np.maximum(usual, errors.std(axis=0) / 2 + TINY)
        # A row that is wild throughout belongs to a heavy tail, and holds no one culprit.
        sizes /= (np.quantile(sizes, 0.25, axis=1, keepdims=True) / QUARTILE).clip(1)
        sizes *= ~gaps & ~discrete
        rows = np.flatnonzero(sizes.max(axis=1) > OUT_OF_LINE)
        if not rows.size:
            break
        nodes = sizes[rows].argmax(axis=1)
        X[rows, nodes] -= errors[rows, nodes]
        distances[rows, nodes] = np.maximum(distances[rows, nodes], sizes[rows, nodes])
    return distances


def student_weights(X: Array, gaps: Mask, given: float | None = None) -> Array | None:
    """Return each row's weight under a Student distribution, or None if the tails are light.

    Its degrees of freedom are estimated, unless they are `given`.
    """
    from scipy.special import polygamma

    rows, nodes = X.shape
    if rows < TAIL_SAMPLES * nodes:
        return None
    seen = (~gaps).sum(axis=1).clip(1)
    weights = np.ones(rows)
    for _ in range(TAIL_ROUNDS):
        distances = np.vecdot(X @ _precision(X * np.sqrt(weights)[:, None], gaps), X) * nodes / seen
        # The variance of their logarithm is ψ'(nodes / 2) + ψ'(ν / 2), and ψ'(x) ≈ 1 / (x - ½).
        gaussian = polygamma(1, (seen - 1).clip(1) / 2).mean()
        excess = np.log(distances.clip(RIDGE)).var() - gaussian
        if not given and excess < 2 / HEAVY + SIGNIFICANT * gaussian * np.sqrt(2 / rows):
            return None
        freedom = given or 1 + 2 / excess
        weights = 1 / (freedom + nodes * distances / np.median(distances))
        weights /= weights.mean()
    return weights


def gaussian_share(X: Array, gaps: Mask) -> float:
    """Return how many Gaussian rows one of these is worth, which is less where all swell together.

    The variance of a sample correlation is the mean of the product of the two nodes' squares.
    """
    errors = X @ _precision(X, gaps)
    squares = (errors / (errors.std(axis=0) + TINY)) ** 2
    gaussian = 1 + 2 * correlations_of(errors.T @ errors) ** 2
    inflation = float(np.median(to_pairs(squares.T @ squares / len(X) / gaussian)))
    return 1 / inflation if inflation > 1 + SIGNIFICANT / np.sqrt(len(X)) else 1.0
