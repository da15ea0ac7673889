"""Hidden nodes with no stationary model: a precision matrix that is sparse minus low rank.

Leaving a node out of a Gaussian graphical model adds v v' to the partial correlations, where v
holds its edges (Chandrasekaran, Parrilo and Willsky, 2012). A hidden node is kept if its few edges
describe the partial correlations better than all the edges among its neighbours would.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.bayes.tuning import TUNING
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.utils.linalg import TINY, correlations_of, diagonals, outer
from hji_support.utils.types import Array, Mask

ROUNDS = 30  # Of expectation maximisation. Twice as many change nothing.
ANNEALING = 0.7  # Each round takes the noise this much nearer to that of sampling alone.
FAINT = (0.8, 0.95)  # Quantiles at which partial correlations are clipped, so edges guide no start.
STARTS = 2  # The leading eigenvectors of each clipped matrix.


class Slab(NamedTuple):
    """What a spike-and-slab prior makes of noisy numbers."""

    chance: Array  # That each number is more than noise.
    kept: Array  # The share of each number that its posterior mean keeps.
    log_bayes_factor: Array  # Against its being noise for certain.


def spike_and_slab(
    values: Array, noise: Array | float, density: float, slab: float = TUNING.slab
) -> Slab:
    """Shrink values of which this share is Gaussian and the rest is 0, all with added noise."""
    signal = slab**2 / (slab**2 + noise)
    odds = np.log(density / (1 - density)) + (np.log(1 - signal) + signal * values**2 / noise) / 2
    total = np.logaddexp(0, odds)
    chance = np.exp(odds - total)
    return Slab(chance, signal * chance, total + np.log(1 - density))


class Candidate(NamedTuple):
    """A hidden node's edges, and the evidence for the partial correlations with it."""

    evidence: float
    edges: Array


def _refined(partial: Array, samples: float, v: Array) -> Candidate:
    """Fit v v' to the pairs that are no edges, and decide anew which those are."""
    nodes = len(v)
    pairs = 1 - np.eye(nodes)
    density = TUNING.tree_degree / (nodes + TUNING.tree_degree)
    noise = float(np.quantile(partial**2, FAINT[0]))
    reach = 0.5
    size = TUNING.slab
    for count in range(ROUNDS):
        noise = max(ANNEALING * noise, 1 / samples)
        rest = partial - outer(v)
        edges = spike_and_slab(rest, noise, density)
        evidence = np.vdot(pairs, edges.log_bayes_factor - rest**2 / noise / 2) / 2
        weights = pairs * (1 - edges.kept) / noise
        variances = 1 / (weights @ v**2 + 1)
        wanted = variances * ((weights * partial) @ v)
        links = spike_and_slab(wanted, variances, reach, size)
        evidence += np.sum(links.log_bayes_factor - v * (2 * wanted - v) / variances / 2)
        reach = (links.kept.sum() + 1) / (nodes + 2)
        size = np.sqrt((links.kept @ wanted**2 + TUNING.slab**2) / (links.kept.sum() + 1))
        wanted *= links.kept if count > ROUNDS / 2 else 1  # Shrunk sooner, a faint start would die.
        v = (v + wanted.clip(-1, 1)) / 2
    return Candidate(float(evidence), v)


def candidate(partial: Array, samples: float) -> Candidate:
    """Return the best hidden node that can be found, and its evidence against there being none."""
    fits = []
    for limit in np.quantile(abs(partial), FAINT):
        values, vectors = np.linalg.eigh(partial.clip(-limit, limit))
        starts = (vectors * np.sqrt(abs(values))).T[-STARTS:]
        fits += [_refined(partial, samples, start) for start in starts]
    best = max(fits, key=lambda fit: fit.evidence)
    none = _refined(partial, samples, np.zeros(len(partial)))
    return Candidate(best.evidence - none.evidence, best.edges)


class Hidden(NamedTuple):
    """The hidden nodes that were found."""

    evidence: Array  # (H,)
    edges: Array  # (K, H, O), their partial correlations with the observed nodes.
    loadings: Array  # (K, H, O), their correlations with them.
    sufficient: bool = False  # Whether they leave no dependence, which makes them clear drivers.

    @property
    def drivers(self) -> Mask:
        """Which feed their nodes from outside the graph.

        A hub's edges resemble its correlations, but are sparser. A driver's spread further, since
        each node that it feeds must be discounted in that node's neighbours.
        """
        edges, loadings = (
            rows / np.linalg.norm(rows, axis=1, keepdims=True)
            for rows in (self.edges.sum(axis=0), self.loadings.sum(axis=0))
        )
        sparser = abs(edges).sum(axis=1) < abs(loadings).sum(axis=1)
        return ~sparser | (np.vecdot(edges, loadings) < TUNING.hub_cosine) | self.sufficient

    @property
    def clear(self) -> Mask:
        """Which are more than possible: strong drivers. A clique can imitate any hub."""
        strong = self.evidence > TUNING.loading_cost * self.edges.shape[2]
        return self.drivers & (strong | self.sufficient)


def given(R: Array, edges: Array) -> Array:
    """Return the correlations that remain once hidden nodes with these edges are known."""
    precision = np.linalg.inv(R).astype(float)
    scaled = edges * np.sqrt(diagonals(precision))[:, None]
    return correlations_of(np.linalg.inv(precision + scaled.mT @ scaled).astype(float))


def most_drivers(data: SufficientStatistics) -> int:
    """Return how many drivers so many nodes can tell from edges. A fixed sum imitates one."""
    most = min(TUNING.most_drivers, data.nodes // TUNING.nodes_per_driver)
    return most if data.basis is None else 0


def hidden_nodes(R: Array, samples: Array, most: int) -> Hidden:
    """Add hidden nodes while each has strong evidence. All graphs share them, at any strength."""
    count, nodes, _ = R.shape
    pairs = 1 - np.eye(nodes)
    precision = np.linalg.inv(R).astype(float)
    partial = -correlations_of(precision) * pairs
    evidence = []
    edges = np.zeros((count, 0, nodes))
    for _ in range(most):
        pooled = np.average(partial, axis=0, weights=samples)
        found = candidate(pooled, samples.sum())
        pattern = outer(found.edges) * pairs
        # Each graph's strength comes from the pairs that are no edges, and must be significant.
        free = pattern * (1 - spike_and_slab(pooled - pattern, 1 / samples.sum(), 0.5).kept)
        size = np.vdot(free, pattern) + TINY
        strengths = ((free * partial).sum(axis=(1, 2)) / size).clip(0)
        strengths *= strengths**2 * size * samples / 4 > TUNING.margin
        if found.evidence < TUNING.strong_evidence or not strengths.any():
            break
        partial = partial - strengths[:, None, None] * pattern
        edges = np.hstack([edges, np.sqrt(strengths)[:, None, None] * found.edges])
        evidence.append(found.evidence)
    scaled = edges * np.sqrt(diagonals(precision))[:, None]
    loadings = scaled @ R / np.sqrt(1 + np.vecdot(scaled @ R, scaled))[..., None]
    return Hidden(np.array(evidence), edges, loadings)
