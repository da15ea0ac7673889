"""The sufficient statistics of the signals, free of the user's units and order."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.cleaning import Cleaned
from hji_support.utils.linalg import correlations_of, diagonals, outer
from hji_support.utils.types import Array, Mask

DIGITS = 7  # Rounding to these hides a change of units or of number type from the search.
EMPTY = 1e-3  # Times the next eigenvalue: a direction with so little variance has been removed.
FIXED_RIDGE = 1e-3  # Times the typical eigenvalue. It keeps an inverse or a logarithm in bounds.
SUM_VARIANCE = 0.5  # Of the largest eigenvalue. Positive edges would give more, mixed ones less.
FEWEST_SAMPLES = 2.0
AMPLE = 5  # Samples for each node. With more, a want of them is not what leaves edges in doubt.
EXACT_SAMPLES = 1e6  # More samples count as this many: the search has no use for finer figures.


@dataclasses.dataclass(frozen=True)
class SufficientStatistics:
    """All that the estimator sees of the signals."""

    correlations: Array  # (K, O, O)
    log_deviations: Array  # (K, O), with a mean of zero in each graph.
    samples: Array  # (K,), how many independent samples each table is worth.
    basis: Array | None = None  # (K, O, O - 1), what a constant row sum leaves to be seen.
    told: Array | None = None  # (K, O, O), what the user knows of the edges.

    @property
    def known(self) -> Array:
        """1 for a pair that is known to be an edge, 0 for one that is not, and otherwise NaN."""
        return np.full_like(self.correlations, np.nan) if self.told is None else self.told

    @property
    def count(self) -> int:
        """The number of graphs."""
        return len(self.correlations)

    @property
    def nodes(self) -> int:
        """The number of observed nodes."""
        return self.correlations.shape[1]

    @functools.cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of each correlation matrix, in the directions that can be seen."""
        return np.linalg.eigvalsh(self.visible(self.correlations)).clip(0)

    @functools.cached_property
    def typical(self) -> Array:
        """Each graph's median eigenvalue, which a dominant common mode does not move.

        With fewer samples than nodes, a few directions hold the variance that all should share.
        """
        zero = self.nodes * 10.0**-DIGITS  # Rounding lifts an empty direction by less than this.
        medians = [np.median(values[values > zero]) for values in self.spectrum]
        return medians * (self.spectrum > zero).mean(axis=1)

    @property
    def entries(self) -> float:
        """How many distinct numbers one covariance holds."""
        rank = self.spectrum.shape[1]
        return rank * (rank + 1) / 2

    def visible(self, matrices: Array) -> Array:
        """Restrict (K, O, O) matrices to the directions that can be seen."""
        return matrices if self.basis is None else self.basis.mT @ matrices @ self.basis

    def inverse(self, matrices: Array) -> Array:
        """Invert (K, O, O) matrices within the directions that can be seen."""
        inverse = np.linalg.inv(self.visible(matrices)).astype(float)
        return inverse if self.basis is None else self.basis @ inverse @ self.basis.mT

    def regularised(self, ridge: float) -> Array:
        """Return the correlations with a `ridge`, which is times the nodes per sample."""
        identity = np.eye(self.nodes)
        added = self.typical * (FIXED_RIDGE + ridge * self.nodes / self.samples)
        R = self.correlations + added[:, None, None] * identity
        if self.basis is None:
            return R
        # A constant sum has emptied one direction. Left faint, it would make negative edges.
        variance = np.maximum(SUM_VARIANCE * self.spectrum[:, -1], self.typical)
        return R + variance[:, None, None] * (identity - self.basis @ self.basis.mT)

    def without_gains(self, log_gains: Array) -> Array:
        """Return the covariances that are left once these gains are divided out."""
        inverse = np.exp(-log_gains)
        return self.correlations * outer(inverse)


def _removed_direction(R: Array, deviations: Array, samples: float) -> Array | None:
    """Return what was subtracted from every row to fix its sum, if anything, in R's units."""
    if len(R) < 3:
        return None
    if deviations @ R @ deviations < EMPTY**2 * deviations @ deviations:
        return 1 / deviations
    values, vectors = np.linalg.eigh(R)  # The nodes may have been rescaled since.
    weights = vectors[:, 0] * np.sign(vectors[0, 0])
    alone = values[0] < EMPTY**2 < values[1] * EMPTY and samples > 2 * len(R)
    return 1 / weights if alone and weights.min() > EMPTY else None


class Order(NamedTuple):
    """Where each of the user's graphs and nodes stands in the `SufficientStatistics`."""

    graphs: NDArray[np.intp]
    nodes: NDArray[np.intp]

    def restore(self, matrices: Array) -> Array:
        """Put (K, O, O) matrices back in the user's order."""
        return matrices[np.ix_(self.graphs, self.nodes, self.nodes)]


class Ordered(NamedTuple):
    """The statistics in an order of their own, so that the user's order cannot affect a fit."""

    data: SufficientStatistics
    order: Order


def sufficient_statistics(
    cleaned: list[Cleaned], standardize: bool, known: Array | None = None
) -> Ordered:
    """Turn covariances in any units and any order into the same `SufficientStatistics`."""
    C = np.array([table.covariance for table in cleaned])
    samples = np.clip([table.samples for table in cleaned], FEWEST_SAMPLES, EXACT_SAMPLES).round(1)
    R = correlations_of(C).round(DIGITS)
    diagonals(R)[:] = 1
    variances = diagonals(C) / diagonals(C).mean(axis=1, keepdims=True)
    logs = np.log(variances.clip(np.finfo(float).eps ** 2)).round(DIGITS) / 2
    by_graph = np.lexsort([samples, abs(R).sum(axis=(1, 2)).round(DIGITS)])
    by_node = np.lexsort([*logs[by_graph], *abs(R[by_graph]).sum(axis=1).round(DIGITS)])
    R = R[np.ix_(by_graph, by_node, by_node)]
    logs = logs[np.ix_(by_graph, by_node)]
    samples = samples[by_graph]
    removed = list(map(_removed_direction, R, np.exp(logs), samples))
    basis = None
    if any(direction is not None for direction in removed):
        # All tables are then viewed alike, which costs one that was whole a single direction.
        directions = [np.exp(-s) if d is None else d for d, s in zip(removed, logs, strict=True)]
        basis = np.linalg.svd(np.array(directions)[..., None]).U[:, :, 1:]
    logs = np.zeros_like(logs) if standardize else logs - logs.mean(axis=1, keepdims=True)
    told = None if known is None else known[np.ix_(by_graph, by_node, by_node)]
    data = SufficientStatistics(R, logs, samples, basis, told)
    return Ordered(data, Order(by_graph.argsort(), by_node.argsort()))


def select(data: SufficientStatistics, graphs: Mask) -> SufficientStatistics:
    """Return the statistics of some of the graphs."""
    arrays = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    return SufficientStatistics(**{name: a[graphs] for name, a in arrays.items() if a is not None})
