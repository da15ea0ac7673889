"""The mean and covariance of the rows as they were measured, for a model that predicts them.

Unlike the cleaning, this takes no ranks and removes no covariates, since new rows have had neither.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance import marginals, prewhitening
from hji_support.covariance.cleaning import BLOCK_ROWS, FEWEST_ROWS, Cleaned, Outlier
from hji_support.covariance.gaps import expectation_maximisation
from hji_support.covariance.regression import Design
from hji_support.utils.linalg import ROUNDING, TINY, correlations_of, outer, varying
from hji_support.utils.types import Array


class Moments(NamedTuple):
    """A table's moments in the user's units. A node that it lacks has a deviation of NaN."""

    mean: Array | None
    deviations: Array
    correlations: Array
    samples: float  # The degrees of freedom of as good a covariance from independent Gaussian rows.
    left: Array | float = 1.0  # The share of each deviation that covariates and filtering leave.

    @property
    def covariance(self) -> Array:
        return self.correlations * outer(self.deviations)

    def beside(self, cleaned: Cleaned) -> Moments:
        """Note what the cleaning left. It has a unit of its own, so the largest share is 1."""
        left = np.sqrt(cleaned.covariance.diagonal()) * np.nanmax(self.deviations) / self.deviations
        return self._replace(left=left / np.nanmax(left))


def far_values(values: NDArray[Any]) -> tuple[Outlier, ...]:
    """Return the values that lie far from their node's others, the farthest first."""
    if len(values) < FEWEST_ROWS:
        return ()
    glance = values[:: 1 + len(values) // prewhitening.GLANCE].astype(float)
    skewed = marginals.is_skewed(glance, True)
    usual = marginals.marginals_of(glance)
    extremes = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    found = []
    for node in np.flatnonzero(usual.outlier_distances(extremes, skewed).any(axis=0)).tolist():
        own = marginals.Marginals(*np.transpose(usual)[node])
        distances = own.outlier_distances(values[:, node], skewed)
        found += [Outlier(distances[row], row, node) for row in np.flatnonzero(distances).tolist()]
    return tuple(sorted(found, reverse=True))


def _worth(X: Array, independent: bool) -> float:
    """Return how many independent Gaussian rows one of these centred rows is worth.

    Heavy tails raise the variance of a covariance by Mardia's kurtosis, memory by Bartlett's sum.
    """
    X = X[:, varying(X)]
    if len(X) < FEWEST_ROWS or X.shape[1] < 2:
        return 1
    X /= X.std(axis=0)
    distances = np.vecdot(X @ np.linalg.pinv(X.T @ X / len(X), ROUNDING, hermitian=True), X)
    rank = distances.mean()
    kurtosis = np.mean(distances**2) / (rank * (rank + 2) * (len(X) - 1) / (len(X) + 1))
    return (1 if independent else prewhitening.cautious_share(X)) / max(kurtosis, 1)


def moments_of(
    values: NDArray[Any], outliers: tuple[Outlier, ...], independent: bool, memory: float = 0
) -> Moments:
    """Estimate the moments from all values but the `outliers`, a block of rows at a time.

    With a `memory`, that share of each row is first taken from the next, to prewhiten them.
    """
    present = ~np.isnan(np.fmax.reduce(values))
    unit = float(np.nanmax(values)) - float(np.nanmin(values))  # So that no square overflows.
    _, wild_rows, wild_nodes = np.array(outliers).reshape(-1, 3).T.astype(int)
    blocks = np.array_split(np.arange(len(values)), -(-len(values) // BLOCK_ROWS))
    if not all(np.isfinite(np.fmax.reduce(values[rows])[present]).all() for rows in blocks):
        blocks = [np.arange(len(values))]
    means = []
    within = np.zeros((present.sum(),) * 2)
    for rows in blocks:
        X = values[rows].astype(float, copy=False) / unit
        here = np.isin(wild_rows, rows)
        X[wild_rows[here] - rows[0], wild_nodes[here]] = np.nan
        X = X.compress(present, axis=1)
        X = X[1:] - memory * X[:-1] if memory else X
        expected = expectation_maximisation(X, Design.intercept(len(X)))
        means.append(np.nanmean(X - expected.residuals, axis=0))
        within += expected.covariance / len(blocks)
        if rows[0] == 0:
            share = _worth(expected.residuals, independent) * np.isfinite(X).mean() ** 2
    C = within + np.cov(np.transpose(means), ddof=0)  # The law of total covariance.
    mean, deviations = np.full((2, len(present)), np.nan)
    mean[present] = unit * np.mean(means, axis=0)
    deviations[present] = unit * np.sqrt(C.diagonal() + TINY)
    correlations = np.eye(len(present))
    correlations[np.ix_(present, present)] = correlations_of(C)
    return Moments(mean, deviations, correlations, max(share * (len(values) - 1), 1))
