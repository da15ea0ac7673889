"""Operations on stacks of matrices, and on the pairs of nodes that they hold."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hji_support.utils.types import Array, Mask

TINY = 1e-150  # Keeps a divisor off zero, and is large enough for its square not to underflow.
ROUNDING = 1e-9  # A smaller eigenvalue of a correlation matrix is zero.
LEAST_RIDGE = 1e-6  # So that correlations with a total among their nodes can be inverted.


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


def leading_direction(rows: Array) -> Array:
    """Return the rows' first singular vector, turned so that its largest entries are positive."""
    leading = np.linalg.svd(rows, full_matrices=False).Vh[0]
    return leading * np.copysign(1, (leading**3).sum())


def varying(values: NDArray[Any]) -> Mask:
    """Say which columns have two values that differ. A NaN is no value."""
    return np.fmin.reduce(values) < np.fmax.reduce(values)


def quantiles(values: Array, shares: list[float]) -> Array:
    """Return each column's quantiles, as `np.nanquantile` would, but all columns at once."""
    ordered = np.sort(values, axis=0)  # A NaN comes last.
    places = np.outer(shares, (~np.isnan(values)).sum(axis=0) - 1)
    below = np.take_along_axis(ordered, np.floor(places).astype(int), axis=0)
    above = np.take_along_axis(ordered, np.ceil(places).astype(int), axis=0)
    return below + places % 1 * (above - below)


def pair_count(nodes: int) -> int:
    """Return how many pairs these nodes make."""
    return nodes * (nodes - 1) // 2


@functools.lru_cache(16)
def pair_indices(nodes: int) -> tuple[NDArray[np.intp], ...]:
    """List the pairs row by row, so that a further node's pairs come after all the others."""
    return np.tril_indices(nodes, -1)


@functools.lru_cache(16)
def _flat_indices(nodes: int) -> NDArray[np.intp]:
    """Return each pair's place in a flattened matrix."""
    rows, columns = pair_indices(nodes)
    return rows * nodes + columns


def to_pairs(matrices: Array) -> Array:
    """Return each symmetric matrix's entry for every pair."""
    nodes = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], nodes * nodes)
    return flat.take(_flat_indices(nodes), axis=-1)  # Unlike indexing, it keeps pairs adjacent.


@functools.lru_cache(16)
def _pair_numbers(nodes: int) -> NDArray[np.intp]:
    """Return the number of the pair at each entry of a matrix, and -1 on its diagonal."""
    numbers = np.full((nodes, nodes), -1)
    numbers[pair_indices(nodes)] = np.arange(pair_count(nodes))
    return np.maximum(numbers, numbers.T)


def to_matrices(pairs: Array) -> Array:
    """Return the symmetric matrices, with zero diagonals, that hold these pairs."""
    nodes = int(np.sqrt(2 * pairs.shape[-1])) + 1
    zero = np.zeros((*pairs.shape[:-1], 1))
    return np.concatenate([pairs, zero], axis=-1).take(_pair_numbers(nodes), axis=-1)


def divided_differences(points: Array, values: Array, derivatives: Array) -> Array:
    """Return (f(a) - f(b)) / (a - b) for all pairs of points, and f'(a) where they coincide.

    In a matrix's eigenbasis, these multiply its change to give the change in f of it.
    """
    gaps = points[:, :, None] - points[:, None]
    tied = abs(gaps) <= np.sqrt(ROUNDING) * outer_sum(abs(points)) / 2 + ROUNDING
    slopes = (values[:, :, None] - values[:, None]) / np.where(tied, 1, gaps)
    return np.where(tied, outer_sum(derivatives) / 2, slopes)


def unit_peak(graphs: ArrayLike) -> Array:
    """Return a stack in which each graph's largest magnitude is 1. An empty one stays so."""
    stack = np.array(graphs, dtype=float, ndmin=3)
    peaks = abs(stack).max(axis=(1, 2), keepdims=True)
    return stack / np.where(peaks > 0, peaks, 1)
