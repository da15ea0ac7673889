"""The estimator's model: its switches, its unknowns, and the data that it is fitted to.

Graph k's covariance is the observed block of D g(S) D. The shift S is built from the edges,
the filter g is a function of one number, and the diagonal D holds each node's gain.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.checks import Array
from hji_support.program import TINY

EXACT_SAMPLES = 1e6  # More samples count as this many: the search has no use for finer figures.
LEAST_DEGREE = 0.5  # Keeps a normalised edge finite while its nodes have almost no others.
ROUNDING = 1e-9  # A smaller eigenvalue of a correlation matrix is zero.

SHIFTS = ("adjacency", "Laplacian", "precision", "normalised")


class Model(NamedTuple):
    """The switches. The `shift` is one of `SHIFTS`, and the `filter` a key of `FILTERS`.

    Without `gains`, all nodes share one unit. A `power` p makes the fit loose: it then asks
    only that C^p be near a straight line in S, and counts the rest as faint edges.
    """

    shift: str
    filter: str = "monotone"
    gains: bool = False
    power: float | None = None


class Unknowns(NamedTuple):
    """What a fit adjusts, for K graphs on N nodes of which the first O are observed."""

    edges: Array  # (K, pairs), in the order of `pair_indices`. A typical edge weighs 1.
    diagonal: Array  # (K, N), which only the precision shift uses.
    log_gains: Array  # (K, O), against each node's standard deviation.


@dataclasses.dataclass(frozen=True)
class Moments:
    """All that the estimator sees of the signals."""

    correlations: Array  # (K, O, O)
    log_deviations: Array  # (K, O), with a mean of zero in each graph.
    samples: Array  # (K,), how many independent samples each table is worth.
    basis: Array | None = None  # (K, O, O - 1), what a constant row sum leaves to be seen.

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
        """Each graph's median eigenvalue, which a dominant common mode does not move."""
        return np.array([np.median(values[values > ROUNDING]) for values in self.spectrum])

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

    def without_gains(self, log_gains: Array) -> Array:
        """Return the covariances that are left once these gains are divided out."""
        inverse = np.exp(-log_gains)
        return self.correlations * outer(inverse)


def outer(vectors: Array) -> Array:
    """Return v_i v_j for each vector of a stack."""
    return vectors[..., :, None] * vectors[..., None, :]


def outer_sum(vectors: Array) -> Array:
    """Return v_i + v_j for each vector of a stack."""
    return vectors[..., :, None] + vectors[..., None, :]


def diagonals(matrices: Array) -> Array:
    """Return a view of each matrix's diagonal, which can be written to."""
    return np.einsum("...ii->...i", matrices)


def correlations_of(covariances: Array) -> Array:
    """Scale each covariance to a unit diagonal."""
    return covariances / outer(np.sqrt(diagonals(covariances).clip(TINY)))


def pair_count(nodes: int) -> int:
    """Return how many pairs these nodes make."""
    return nodes * (nodes - 1) // 2


@functools.lru_cache(16)
def pair_indices(nodes: int) -> tuple[NDArray[np.intp], ...]:
    """List the pairs row by row, so that a further node's pairs come after all the others."""
    return np.tril_indices(nodes, -1)


def to_pairs(matrices: Array) -> Array:
    """Return each symmetric matrix's entry for every pair."""
    rows, columns = pair_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def to_matrices(pairs: Array) -> Array:
    """Return the symmetric matrices, with zero diagonals, that hold these pairs."""
    nodes = int(np.sqrt(2 * pairs.shape[-1])) + 1
    matrices = np.zeros((*pairs.shape[:-1], nodes, nodes))
    rows, columns = pair_indices(nodes)
    matrices[..., rows, columns] = pairs
    matrices[..., columns, rows] = pairs
    return matrices


def edge_scales(shift: str, edges: Array) -> Array:
    """Return what each edge is multiplied by in S: 1, or 1 / √(d_i d_j) if normalised."""
    if shift != "normalised":
        return np.ones((1, 1, 1))
    degrees = abs(to_matrices(edges)).sum(axis=2).clip(LEAST_DEGREE)
    return outer((degrees / degrees.mean(axis=1, keepdims=True)) ** -0.5)


def shift_matrices(shift: str, unknowns: Unknowns) -> Array:
    """Return S. A Laplacian or a precision matrix is negated, so that edges keep their signs."""
    S = to_matrices(unknowns.edges) * edge_scales(shift, unknowns.edges)
    if shift == "Laplacian":
        diagonals(S)[:] = -S.sum(axis=2)
    elif shift == "precision":
        diagonals(S)[:] = unknowns.diagonal
    return S


def divided_differences(points: Array, values: Array, derivatives: Array) -> Array:
    """Return (f(a) - f(b)) / (a - b) for all pairs of points, and f'(a) where they coincide.

    In a matrix's eigenbasis, these multiply its change to give the change in f of it.
    """
    gaps = points[:, :, None] - points[:, None]
    tied = abs(gaps) <= np.sqrt(ROUNDING) * outer_sum(abs(points)) / 2 + ROUNDING
    slopes = (values[:, :, None] - values[:, None]) / np.where(tied, 1, gaps)
    return np.where(tied, outer_sum(derivatives) / 2, slopes)
