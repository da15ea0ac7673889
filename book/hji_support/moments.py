"""From checked tables to the estimator's `Moments`, and whether they show any dependence."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.checks import Array, Mask
from hji_support.cleaning import Cleaned, clean
from hji_support.model import EXACT_SAMPLES, Moments, correlations_of, diagonals, outer, to_pairs
from hji_support.tables import Tables

DIGITS = 7  # Rounding to these hides a change of units or of number type from the search.
EMPTY = 1e-3  # Times the next eigenvalue: a direction with so little variance has been removed.
NULL_ROUNDS = 20  # For the variances of unrelated nodes whose sum was fixed.
LEVEL = 1e-4  # How often each of four tests takes white noise for a graph.
POWERFUL = 4.0  # A table would have shown what the others show, had it this many times the need.
AMPLE = 5  # And it needs this many samples a node, since its filter may be milder than theirs.
FEWEST_SAMPLES = 2.0


def summarise(tables: Tables) -> list[Cleaned]:
    """Return each table's covariance: cleaned from its rows, or as it was given."""
    if tables.covariances is None:
        return [clean(recording.values) for recording in tables.recordings]
    return [Cleaned(C, M) for C, M in zip(tables.covariances, tables.samples, strict=True)]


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
    """Where each of the user's graphs and nodes stands in the `Moments`."""

    graphs: NDArray[np.intp]
    nodes: NDArray[np.intp]

    def restore(self, matrices: Array) -> Array:
        """Put (K, O, O) matrices back in the user's order."""
        return matrices[np.ix_(self.graphs, self.nodes, self.nodes)]


class Ordered(NamedTuple):
    """Moments in an order of their own, so that the user's order cannot affect a fit."""

    data: Moments
    order: Order


def to_moments(cleaned: list[Cleaned], standardize: bool) -> Ordered:
    """Turn covariances in any units and any order into the same `Moments`."""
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
    return Ordered(Moments(R, logs, samples, basis), Order(by_graph.argsort(), by_node.argsort()))


def select(data: Moments, graphs: Mask) -> Moments:
    """Return the moments of some of the graphs."""
    arrays = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    return Moments(**{name: a[graphs] for name, a in arrays.items() if a is not None})


def independent_covariances(data: Moments) -> Array:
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


def dependent(data: Moments) -> Mask:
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
    return (shown >= 1) | (expected < POWERFUL) | (data.samples < AMPLE * data.nodes)
