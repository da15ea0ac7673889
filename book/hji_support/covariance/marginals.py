"""One node at a time: its shape, its outliers and its normal scores. A NaN is a gap throughout."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.prewhitening import GLANCE, SIGNIFICANT, independent_share
from hji_support.covariance.regression import Design
from hji_support.utils.linalg import TINY, correlations_of, quantiles
from hji_support.utils.types import Array, Mask

MOST_LEVELS = 11  # Of a discrete node, as on a scale from 0 to 10.
ROWS_PER_LEVEL = 3  # With fewer, the values are few only because the rows are.
OFTEN_TIED = 0.1  # Counts are low if two rows agree this often, as Poisson counts up to 8 do.
DECILE = 1.2816  # A Gaussian's ninth decile, in standard deviations.
FAR_OUT = 8.0  # Standard deviations from the median that mark a value as an outlier by itself.
SKEWED = 0.2  # The decile skewness of a log-normal whose logarithm has a deviation of 0.3.
SKEW_VARIANCE = 1.6  # Of a Gaussian's decile skewness, times the samples.
TAIL_GAIN = 1.4  # Ranks are used unless they weaken the dependence by this factor. Set by trial.


def _is_discrete(column: NDArray[Any]) -> bool:
    """Say whether a node holds yes-or-no answers, ratings, low counts or mostly one value."""
    values = column[~np.isnan(column)]
    levels, counts = np.unique(values[:: 1 + len(values) // GLANCE], return_counts=True)
    tied = ((counts / counts.sum()) ** 2).sum()
    few = len(levels) <= MOST_LEVELS or tied > OFTEN_TIED
    return bool(few and ROWS_PER_LEVEL * len(levels) <= counts.sum())


def discrete_nodes(values: NDArray[Any]) -> Mask:
    """Say which of a table's nodes are discrete."""
    return np.array([_is_discrete(column) for column in values.T])


class Ties(NamedTuple):
    """What a node loses by its equal values. Both are near 1 for a continuous node."""

    rarity: float  # The share of rows without its commonest value.
    reliability: float  # Its correlation with a Gaussian variable of which it is a coarse reading.


def ties(column: NDArray[Any]) -> Ties:
    """Measure a node's ties, from the share of the rows that each of its values has."""
    from scipy.special import ndtri

    counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
    shares = counts / counts.sum()
    cuts = ndtri(np.r_[0, counts.cumsum()] / counts.sum())
    moments = np.diff(np.exp(-(cuts**2) / 2)) / np.sqrt(2 * np.pi)
    return Ties(1 - shares.max(), np.sqrt((moments**2 / shares).sum()))


def code_distances(column: Array) -> Array:
    """Return how far out a code such as -99 lies, in spans of a discrete node's other levels."""
    levels = np.unique(column[~np.isnan(column)])
    distances = np.zeros_like(column)
    if len(levels) > 2:
        distances[column == levels[0]] = (levels[1] - levels[0]) / np.ptp(levels[1:])
        distances[column == levels[-1]] = (levels[-1] - levels[-2]) / np.ptp(levels[:-1])
    return distances * (distances > FAR_OUT)


class Marginals(NamedTuple):
    """Each node's median, and its reach below and above, as a Gaussian's standard deviation."""

    median: Array
    below: Array
    above: Array

    @property
    def skewness(self) -> Array:
        return (self.above - self.below) / (self.above + self.below + TINY)

    def outlier_distances(self, X: NDArray[Any], skewed: bool) -> Array:
        """Return how far each value lies from its node's median, or 0 if that is no surprise."""
        offsets = np.nan_to_num(X - self.median)
        reach = np.maximum(self.below, self.above)
        distances = abs(offsets) / np.where(reach > 0, reach, np.inf)
        if skewed:  # A long tail is expected, and ranks will tame it.
            distances *= offsets * self.skewness < 0
        return distances * (distances > FAR_OUT)


def marginals_of(X: Array) -> Marginals:
    low, median, high = quantiles(X, [0.1, 0.5, 0.9])
    return Marginals(median, (median - low) / DECILE, (high - median) / DECILE)


def is_skewed(X: Array, independent: bool) -> bool:
    """Say whether the nodes lean to one side by more than chance, autocorrelation allowed for."""
    marginals = marginals_of(X)
    reach = FAR_OUT / 2 * (marginals.below + marginals.above)
    clipped = np.nan_to_num(X - marginals.median).clip(-reach, reach)
    share = 1 if independent else independent_share(clipped - clipped.mean(axis=0))
    chance = SKEW_VARIANCE / ((~np.isnan(X)).sum(axis=0) * share**2)
    squares = marginals.skewness**2
    together = squares.mean() > SKEWED**2 / 4 + SIGNIFICANT / 2 * chance.mean()
    return bool(together or (squares > SKEWED**2 + SIGNIFICANT**2 * chance).any())


def logarithms(X: Array, axis: int | None = None) -> Array:
    """Take logarithms, with half the smallest positive value in place of any that is not."""
    return np.log(X.clip(np.min(X, axis=axis, where=X > 0, initial=1) / 2))


def _spread_trend(X: Array, residuals: Array) -> Array:
    """Return how strongly the size of each node's residuals follows its fitted values."""
    level, spread = (
        np.nan_to_num(Z - np.nanmean(Z, axis=0)) for Z in (X - residuals, abs(residuals))
    )
    return abs((level * spread).sum(axis=0)) / (
        np.linalg.norm(level, axis=0) * np.linalg.norm(spread, axis=0) + TINY
    )


def normal_scores(X: Array, design: Design, discrete: Mask) -> Array:
    """Replace each value by the Gaussian quantile of its rank, in its node's own units.

    What is ranked is what the covariates leave, since ranks would bend their effects out of the
    regression's reach. Those effects add to a node or multiply it, whichever leaves the steadier
    spread (Tukey). A discrete node is ranked as it is, so that equal answers stay equal.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranked = X
    if design.rank > 1:
        logs = logarithms(X - np.nanmin(X, axis=0).clip(max=0), axis=0)
        added, multiplied = design.observed_residuals(X), design.observed_residuals(logs)
        steadier = _spread_trend(logs, multiplied) < _spread_trend(X, added)
        ranked = np.where(discrete, X, np.where(steadier, multiplied, added))
        X = np.where(discrete, X, added)
    ranks = rankdata(ranked, axis=0, nan_policy="omit")
    scores = ndtri((ranks - 0.5) / (~np.isnan(X)).sum(axis=0))
    scores -= np.nanmean(scores, axis=0)
    return scores * np.nansum(scores * X, axis=0) / (np.nansum(scores**2, axis=0) + TINY)


def lives_in_tails(X: Array, scores: Array) -> bool:
    """Say whether ranks would hide dependence, as where a few large events drive the nodes."""
    rows, nodes = X.shape

    def excess(Z: Array) -> float:
        R = correlations_of(np.nan_to_num(Z).T @ np.nan_to_num(Z))
        return float((R**2).sum() - nodes - nodes * (nodes - 1) / rows)

    return excess(X) > TAIL_GAIN * excess(scores) > SIGNIFICANT * 2 * nodes / rows
