"""The covariance of a table with gaps, by expectation maximisation (EM).

It assumes that values are missing at random: a gap may depend on what was seen, but not on the
value that it hides.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.regression import Design
from hji_support.utils.linalg import LEAST_RIDGE, TINY, correlations_of, outer
from hji_support.utils.types import Array, Mask

MOST_ROUNDS = 2000  # EM slows with the share that is missing. This is enough for 96% of a node.
SETTLED = 0.003  # Standard errors. EM stops when no correlation moves by more.
BATCH_NUMBERS = 2**20  # The most that one batch of rows holds in its small matrices.
LEVEL = 1e-3  # An F ratio that chance exceeds this often is put down to chance.
LEAST_FREEDOM = 0.1  # Stands for none, where a node has fewer rows than there are nodes.


class Expected(NamedTuple):
    """A table's residuals with each gap's conditional mean in it, and their covariance."""

    residuals: Array
    covariance: Array
    converged: bool


class _Batch(NamedTuple):
    """Rows that have equally many gaps, so that NumPy can treat them at once."""

    rows: NDArray[np.intp]  # (R, 1)
    nodes: NDArray[np.intp]  # (R, gaps in a row)


def _batches(gaps: Mask) -> Iterator[_Batch]:
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, 1 + len(alike) * count**2 // BATCH_NUMBERS):
            yield _Batch(rows[:, None], np.nonzero(gaps[rows])[1].reshape(-1, count))


def expectation_maximisation(X: Array, design: Design) -> Expected:
    """Estimate the covariance that the covariates leave, from every value that is not NaN."""
    gaps = np.isnan(X)
    batches = list(_batches(gaps))
    nodes = X.shape[1]
    freedom = max(len(X) - design.rank, 1)
    ridge = LEAST_RIDGE + gaps.mean() * (nodes / freedom) ** 2  # With few rows there is no maximum.
    # Where a level never saw a node, one of its gaps is spent on the level's mean.
    unseen = design.means(gaps) == 1
    weights = np.sqrt(1 - unseen / design.sizes[design.levels, None])
    weights /= np.sqrt((weights**2 * gaps).sum(axis=0) / (freedom - 0.5)).clip(1)  # Or EM diverges.
    X = design.filled(X)
    residuals = design.residuals(X)
    C = residuals.T @ residuals / freedom
    converged = not batches
    for _ in range(MOST_ROUNDS):
        if converged:
            break
        precision = np.linalg.inv(C + np.diag(ridge * C.diagonal() + TINY)) * (1 + ridge)
        slopes = residuals @ precision
        uncertainty = np.zeros(nodes**2)
        for batch in batches:
            pairs = batch.nodes[:, :, None] * nodes + batch.nodes[:, None]
            conditional = np.linalg.inv(precision.take(pairs))
            X[batch] -= np.vecdot(conditional, slopes[batch][:, None])
            conditional *= outer(weights[batch])
            uncertainty += np.bincount(pairs.ravel(), conditional.ravel(), nodes**2)
        residuals = design.residuals(X)
        last = C
        C = (residuals.T @ residuals + uncertainty.reshape(nodes, nodes)) / freedom
        errors = outer(np.sqrt(C.diagonal() + TINY)) / np.sqrt(freedom)
        converged = bool((abs(C - last) < SETTLED * errors).all())
    return Expected(residuals, C + TINY * np.eye(nodes), converged)


def pair_counts(gaps: Mask, design: Design) -> Array:
    """Return how many rows show each pair of nodes, less those that the covariates take."""
    seen = (~gaps).astype(float)
    levels = design.means(seen)[np.unique(design.levels, return_index=True)[1]] > 0
    spent = levels.T.astype(float) @ levels + design.rank - len(design.sizes)
    # A level takes one of a pair's rows only if it has any, as those of two visits may not.
    together = seen.T @ seen
    return np.maximum(together - spent + 1, together * (1 - design.rank / len(gaps)) / 2).clip(1)


def shrunk(C: Array, counts: Array, samples: float) -> Array:
    """Shrink the covariances of each node that was seen in fewer rows than `samples`.

    They would otherwise pass for as sure as the others. As in the James-Stein estimator, they
    shrink by the share of the node's regression on the rest that chance would account for.
    """
    from scipy.special import fdtri

    seen = (counts / samples).clip(max=1)
    if seen.min() == 1:
        return C
    others = len(C) - 1
    inflation = np.linalg.inv(correlations_of(C) + LEAST_RIDGE * np.eye(len(C))).diagonal()
    freedom = (counts - others - 1).clip(LEAST_FREEDOM)
    f_ratios = ((inflation - 1) * freedom / others).clip(TINY)
    chance = fdtri(others, freedom, 1 - LEVEL) / f_ratios
    factors = outer(np.sqrt(np.maximum(1 - (1 - seen) * chance, seen)))
    np.fill_diagonal(factors, 1)
    return C * factors
