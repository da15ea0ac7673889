"""Rough graphs from which a fit can start: by partial correlation, by commuting, or exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.stationary.spike_and_slab import FIRST_DEGREE
from hji_support.utils.linalg import (
    TINY,
    correlations_of,
    diagonals,
    pair_count,
    to_matrices,
    to_pairs,
)
from hji_support.utils.progress import ProgressBar
from hji_support.utils.types import Array

START_RIDGE = 0.01  # Times the typical eigenvalue. A rough start can ignore faint directions.
POOLING = 0.7  # The vote of the mean over all graphs on which pairs a start keeps.
LENIENCY = 0.4  # Multiplies the strictness where gains are guessed, since they blur the data.
CLASH = 0.2  # Between two unrelated graphs, the cosine is seldom further below zero.
HEAVIEST = 2.0  # A kept edge weighs at most this many times the lightest one.
RELAXATION = 0.9  # Of a Douglas-Rachford step. Just under 1, it wanders but can still settle.
ROUNDS = 40  # Of those steps, and one more for every two nodes: a large graph emerges slowly.
TRY_NODES = 160  # Random points times nodes: many tries on a small graph, and one on a large.
BALANCE_ROUNDS = 12  # Of a fixed-point iteration, which has settled by then.
EXACT = 1e-4  # Rounded correlations leave less error than this in the eigenvectors,
SLACK = 0.01  # and less than this in a weight that should be zero.


def _strongest(pairs: Array, strengths: Array, nodes: int) -> Array:
    """Keep the strongest pairs, as many as a start has, in units of the weakest kept."""
    kept = max(min(round(FIRST_DEGREE * nodes / 2), pair_count(nodes) // 2), 1)
    weakest = np.partition(strengths, -kept, axis=-1)[..., -kept, None]
    return (strengths >= weakest) * pairs / (abs(weakest) + TINY)


def _pooled(pairs: Array) -> Array:
    return pairs + POOLING * (pairs.mean(axis=-2, keepdims=True) - pairs)


class Partial(NamedTuple):
    """The largest partial correlations, which are the edges under a monotone filter."""

    edges: Array
    concentration: float  # Their share of the squares of them all, beyond chance.


def partial_correlations(data: SufficientStatistics) -> Partial:
    """Return the largest partial correlations, and how much of the whole they hold."""
    ridge = (data.nodes / data.samples / 2 + START_RIDGE) * data.typical
    precision = data.inverse(data.correlations + ridge[:, None, None] * np.eye(data.nodes))
    partial = -to_pairs(correlations_of(precision))
    # A filter that falls negates them all. Make most edges positive, unless the graphs then clash.
    partial *= np.copysign(1, (partial**3).sum(axis=1, keepdims=True))
    lengths = np.linalg.norm(partial, axis=1) + TINY
    cosines = partial @ partial[lengths.argmax()] / lengths / lengths.max()
    partial[cosines < -CLASH] *= -1
    edges = _strongest(partial, abs(_pooled(partial)), data.nodes)
    excess = partial**2 - 1 / data.samples[:, None]
    return Partial(edges, float(excess[edges != 0].sum() / max(excess.sum(), TINY)))


def guessed_gains(data: SufficientStatistics, power: float) -> Array:
    """Return the log gains that level the diagonal of this power of C."""
    log_gains = np.zeros_like(data.log_deviations)
    for _ in range(BALANCE_ROUNDS):
        values, vectors = np.linalg.eigh(data.without_gains(log_gains))
        values = values.clip(0) + START_RIDGE * values.mean(axis=1, keepdims=True)
        excess = np.log(np.vecdot(vectors**2, values[:, None] ** power)) / power / 2
        log_gains += excess - excess.mean(axis=1, keepdims=True)
    return (log_gains + data.log_deviations).mean(axis=0) - data.log_deviations


class Start(NamedTuple):
    """One way to look for a sparse matrix that commutes with the covariances."""

    shift: str
    gains: bool
    signed: bool
    strictness: float  # The price of failing to commute.


def _sparse_shift(matrices: Array, shift: str, signed: bool) -> Array:
    """Return the sparse shifts nearest to these matrices, with a trace of zero."""
    pairs = _pooled(to_pairs(matrices))
    edges = _strongest(pairs, abs(pairs) if signed else pairs, matrices.shape[-1])
    S = to_matrices(edges.clip(-HEAVIEST * signed, HEAVIEST))
    if shift in ("Laplacian", "precision"):
        diagonal = -S.sum(axis=-1) if shift == "Laplacian" else diagonals(matrices)
        diagonals(S)[:] = diagonal - diagonal.mean(axis=-1, keepdims=True)
    return S


def commuting(
    data: SufficientStatistics,
    start: Start,
    log_gains: Array,
    rng: np.random.Generator,
    bar: ProgressBar,
) -> Array:
    """Return sparse edges that nearly commute with the covariances, whatever the filter.

    Douglas-Rachford splitting reflects in turn about the sparse matrices and about those with
    the covariance's eigenvectors. It runs from several random points, and the best is kept.
    """
    values, vectors = np.linalg.eigh(data.without_gains(log_gains))
    seen = values[:, -min(data.nodes, int(data.samples.min())) :]
    logs = np.log(values.clip(0) + START_RIDGE * np.median(seen, axis=1, keepdims=True) + TINY)
    if data.basis is not None:  # The emptied direction says nothing, so it is given no weight.
        logs[:, 0] = logs[:, 1:].mean(axis=1)
    gaps = (logs[:, :, None] - logs[:, None]) ** 2
    strictness = start.strictness * (LENIENCY if start.gains else 1)
    passed = 1 / (1 + strictness * gaps / (gaps.mean(axis=(1, 2), keepdims=True) + TINY))
    transposed = np.ascontiguousarray(vectors.mT)
    tries = max(TRY_NODES // data.nodes, 1)
    point = to_matrices(rng.standard_normal((tries, 1, pair_count(data.nodes))))
    point = np.repeat(point, data.count, axis=1)
    turned_point = transposed @ point @ vectors
    least = np.inf
    best = to_pairs(point[0])
    for _ in range(ROUNDS + data.nodes // 2):
        S = _sparse_shift(vectors @ turned_point @ transposed, start.shift, start.signed)
        turned = transposed @ S @ vectors
        power = turned**2
        # The complete graph commutes with every Laplacian, so its part earns no credit.
        useful = power.sum(axis=(2, 3)) - (S.sum(axis=(2, 3)) / data.nodes) ** 2
        blocked = ((1 - passed) * power).sum(axis=(2, 3))
        failures = np.log(blocked / useful.clip(TINY) + TINY).mean(axis=1)
        if failures.min() < least:
            least = failures.min()
            best = to_pairs(S[failures.argmin()])
        turned_point += RELAXATION * (passed * (2 * turned - turned_point) - turned)
        bar.update()
    return best


def _template(covariance: Array) -> Array | None:
    """Return the lightest adjacency with these eigenvectors and no degree under 1, if any."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    vectors = np.linalg.eigh(covariance)[1]
    spectra = null_space(vectors**2, rcond=EXACT).T  # Those that leave the diagonal empty.
    if not len(spectra):
        return None
    matrices = vectors * spectra[:, None] @ vectors.T
    pairs = to_pairs(matrices).T
    degrees = matrices.sum(axis=2).T
    bounded = np.vstack([pairs, degrees])
    floors = np.r_[np.full(len(pairs), -SLACK), np.ones(len(degrees))]
    found = linprog(pairs.sum(axis=0), A_ub=-bounded, b_ub=-floors, bounds=(None, None))
    return (pairs @ found.x).clip(0) if found.success else None


def templates(data: SufficientStatistics) -> Array | None:
    """Return the edges that exact covariances fix, or None if a graph has none.

    This is the program of Segarra, Marques, Mateos and Ribeiro (2017) on spectral templates.
    Sampling noise, a hidden node or unlike units usually leave it without a solution.
    """
    edges = []
    for covariance in data.without_gains(-data.log_deviations):
        found = _template(covariance)
        if found is None:
            return None
        edges.append(found)
    return np.array(edges)
