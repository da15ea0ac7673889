"""Testing whether the nodes of a table depend on each other at all."""

from __future__ import annotations

import numpy as np

from hji_support.covariance.statistics import AMPLE, EMPTY, SufficientStatistics
from hji_support.utils.linalg import diagonals, outer, to_pairs
from hji_support.utils.types import Array, Mask

NULL_ROUNDS = 20  # For the variances of unrelated nodes whose sum was fixed.
LEVEL = 1e-4  # How often each of four tests takes white noise for a graph.
POWERFUL = 4.0  # A table would have shown what the others show, had it this many times the need.


def independent_covariances(data: SufficientStatistics) -> Array:
    """Return the likeliest covariances of unrelated nodes, before any sum was fixed."""
    variances = np.ones_like(data.log_deviations)
    for _ in range(0 if data.basis is None else NULL_ROUNDS):
        Q = data.inverse(variances[..., None] * np.eye(data.nodes))
        variances *= (diagonals(Q @ data.correlations @ Q) / diagonals(Q)).clip(EMPTY)
    return variances[..., None] * np.eye(data.nodes)


def _excess(scores: Array, free: float) -> Array:
    """Return how many times over these standard scores show dependence, summed or singly.

    Only the share `free` of them is independent.
    """
    from scipy.special import chdtri

    pairs = scores.shape[-1]
    squares = scores**2
    limit = chdtri(free * pairs, LEVEL) / free
    summed = (squares.sum(axis=-1) - pairs) / (limit - pairs)
    return np.maximum(summed, squares.max(axis=-1) / chdtri(1, LEVEL / pairs))


def dependent(data: SufficientStatistics) -> Mask:
    """Say which tables are not white noise. One too short to tell goes with the others."""
    Q = data.inverse(independent_covariances(data))
    variances = to_pairs(outer(diagonals(Q)) + Q**2) / (data.samples - 1)[:, None]
    scores = to_pairs(Q @ data.correlations @ Q - Q) / np.sqrt(variances)
    pooled = np.sqrt(data.samples) @ scores / np.sqrt(data.samples.sum())
    free = max(data.entries - data.nodes, 1) / scores.shape[1]
    if max(_excess(scores.ravel(), free), _excess(pooled, free)) < 1:
        return np.zeros(data.count, dtype=bool)
    shown = _excess(scores, free)
    if not (shown >= 1).any():
        return np.ones(data.count, dtype=bool)
    expected = np.median((shown / data.samples)[shown >= 1]) * data.samples
    # Its filter may be milder than theirs, so it needs ample samples too.
    return (shown >= 1) | (expected < POWERFUL) | (data.samples < AMPLE * data.nodes)
