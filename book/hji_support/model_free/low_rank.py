"""Hidden nodes with no stationary model: a power of R that is sparse plus low rank.

Leaving a node out of a Gaussian graphical model adds v v' to the partial correlations, where v
holds its edges (Chandrasekaran, Parrilo and Willsky, 2012). But any other filter makes the partial
correlations dense too. So we first choose the power of R that is sparsest with nothing hidden, as
Box and Cox (1964) choose a transformation, and a hidden node must improve on that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.model_free.spike_and_slab import Slab, spike_and_slab
from hji_support.utils.linalg import (
    ROUNDING,
    TINY,
    diagonals,
    divided_differences,
    outer,
    pair_count,
    to_matrices,
    to_pairs,
)
from hji_support.utils.types import Array

LOGARITHM = 1e-4  # A power so near 0 gives the logarithm.
# -1 suits a graphical model, -0.5 an autoregression, the logarithm heat, and 0.5 a filter of two
# taps. Noise at the sensors is undone by a power below -1.
POWERS = (-4, -3, -2, -1.5, -1, -0.5, LOGARITHM, 0.25, 0.5)
EDGE = 0.7  # The size of a typical edge, as a share of a node's strongest pair.
LINK = 0.5  # That of a hidden node's link, until it is learnt.
TREE_DEGREE = 2.0  # The density of edges is learnt half from the data, and half from a tree's.
MODEL_ERROR = 0.02  # What the nearest power leaves in a pair that is no edge, whatever the samples.
STRONG_EVIDENCE = np.log(10)  # Odds of ten to one, which Jeffreys calls strong.
TABLE_EVIDENCE = 4.0  # A table must gain this from a hidden node, whose strength it fits freely.
ROUNDS = 24  # Of expectation maximisation. Twice as many change little.
ANNEALING = 0.7  # Each round lowers the noise by this factor.
DENSITY_ROUNDS = 4  # Where only the density is learnt.
CLIPS = (0.8, 0.95)  # Quantiles at which entries are clipped, so that edges guide no start.
STARTS = 2  # The leading eigenvectors of each clipped matrix.
MOST_SHARE = 1 - 1e-6  # Of the variance in any direction. A lower cap finds a strong node twice.


def _noise(samples: Array | float) -> Array:
    """Return the variance of a pair that is no edge, shaped to go with a stack of pairs."""
    return np.reshape(1 / samples + MODEL_ERROR**2, (-1, 1))


class Sparse(NamedTuple):
    """The pairs of several matrices, taken as a few edges plus noise."""

    pairs: Array
    noise: Array
    edges: Slab

    @property
    def evidence(self) -> Array:
        """The log evidence of each matrix."""
        as_noise = -(self.pairs**2 / self.noise + np.log(self.noise)) / 2
        return (as_noise + self.edges.log_bayes_factor).sum(axis=-1)


def _sparse(Y: Array, noise: Array, rounds: int = DENSITY_ROUNDS) -> Sparse:
    """Learn each matrix's density of edges, and apply the spike and slab to its pairs."""
    nodes = Y.shape[-1]
    tree_density = TREE_DEGREE / (nodes + TREE_DEGREE)
    strongest = np.max(Y**2, axis=-1, where=~np.eye(nodes, dtype=bool), initial=0)
    slab = EDGE * np.sqrt(strongest.mean(axis=-1, keepdims=True))
    pairs = to_pairs(Y)
    edges = spike_and_slab(pairs, noise, tree_density, slab)
    for _ in range(rounds):
        found = edges.chance.mean(axis=-1, keepdims=True)
        edges = edges._replace(share=(found + tree_density) / 2)
    return Sparse(pairs, noise, edges)


class Transformed(NamedTuple):
    """A power of each table's covariance, scaled to generalise the partial correlations."""

    power: float
    scales: Array  # (K, O), the square roots of the power's diagonal.
    entries: Array  # (K, O, O), with the variance 1 / samples and a diagonal of 0.
    log_jacobian: Array  # (K,), which makes the evidence of two powers comparable.


def box_cox(C: Array) -> list[Transformed]:
    """Return the matrix form of Box and Cox's transformation, (C^p - I) / p, for all `POWERS`."""
    nodes = C.shape[1]
    values, vectors = np.linalg.eigh(C)
    views = []
    for power in POWERS:
        matrices = vectors * values[:, None] ** power @ vectors.mT
        scales = np.sqrt(diagonals(matrices))
        entries = matrices / outer(scales) * (1 - np.eye(nodes)) / power
        slopes = divided_differences(values, values**power / power, values ** (power - 1))
        stretches = np.triu(np.log(slopes * outer(np.sqrt(values)))).sum(axis=(1, 2))
        rescaling = (nodes + 1) * np.log(scales).sum(axis=1)
        views.append(Transformed(power, scales, entries, stretches - rescaling))
    return views


def evidence(views: list[Transformed], samples: Array) -> Array:
    """Return each table's evidence for edges alone, under its best power.

    It is measured from the peak of the likelihood, as that of the stationary model is.
    """
    found = [_sparse(view.entries, _noise(samples)).evidence + view.log_jacobian for view in views]
    return np.max(found, axis=0) - pair_count(views[0].scales.shape[1]) * np.log(samples) / 2


class Fits(NamedTuple):
    """Several fits of edges plus v v' plus noise."""

    evidence: Array  # (fits,)
    links: Array  # (fits, O), the vectors v.


def _fitted(Y: Array, noise: Array, v: Array) -> Fits:
    """Decide which pairs are edges, fit v v' to the rest, and repeat.

    The objective has local optima, so we anneal from a large noise down to the true one.
    """
    nodes = len(Y)
    reach: Array | float = 0.5  # The share of the nodes that v touches,
    size: Array | float = LINK  # and how strongly.
    hottest = np.quantile(Y**2, CLIPS[0])
    for step in range(ROUNDS):
        hot = noise.clip(hottest * ANNEALING**step)
        weights = to_matrices((1 - _sparse(Y - outer(v), hot, 1).edges.kept) / hot)
        variances = 1 / (np.vecdot(weights, v[:, None] ** 2) + 1)
        wanted = variances * np.vecdot(weights * Y, v[:, None])
        links = spike_and_slab(wanted, variances, reach, size)
        count = links.kept.sum(axis=1, keepdims=True) + 1
        reach = count / (nodes + 2)
        size = np.sqrt((np.vecdot(links.kept, wanted**2)[:, None] + LINK**2) / count)
        shrunk = wanted * links.kept if step > ROUNDS / 2 else wanted  # A faint start would die.
        v = (v + shrunk.clip(-1, 1)) / 2
    occam = (links.log_bayes_factor - v * (2 * wanted - v) / variances / 2).sum(axis=1)
    return Fits(_sparse(Y - outer(v), noise).evidence + occam, v)


def _starts(Y: Array) -> Array:
    """Return guesses at v."""
    limits = np.quantile(abs(Y), CLIPS)[:, None, None]
    values, vectors = np.linalg.eigh(Y.clip(-limits, limits))
    return np.vstack((vectors.mT * np.sqrt(abs(values))[..., None])[:, -STARTS:])


def _strengths(Y: Array, v: Array, noise: Array) -> Array:
    """Return the multiple of v v' in each table, which is 0 unless that table itself shows it."""
    pattern = to_pairs(outer(v))
    strengths = np.ones((len(Y), 1, 1))
    for step in range(ROUNDS):
        hot = noise.clip(pattern.max() ** 2 * ANNEALING**step)
        weights = pattern * (1 - _sparse(Y - strengths * outer(v), hot, 0).edges.kept)
        slopes = np.vecdot(weights, to_pairs(Y)) / (weights @ pattern + TINY)
        strengths = slopes.clip(0)[:, None, None]
    with_it, without = _sparse(np.array([Y - strengths * outer(v), Y]), noise).evidence
    return strengths.ravel() * (with_it - without > TABLE_EVIDENCE)


def _loadings(C: Array, view: Transformed, links: Array) -> Array:
    """Undo the transformation without v v', and return the b for which C - b b' is nearest that."""
    from scipy.linalg import eigh

    without = np.eye(C.shape[1]) + view.power * (view.entries - outer(links))
    values, vectors = np.linalg.eigh(without * outer(view.scales))
    rests = vectors * values.clip(ROUNDING)[:, None] ** (1 / view.power) @ vectors.mT
    loadings = []
    for whole, rest, own in zip(C, rests, links, strict=True):
        shares, directions = eigh(whole - rest, whole)
        b = np.sqrt(shares[-1].clip(0, MOST_SHARE)) * whole @ directions[:, -1]
        loadings.append(b * np.sign(b @ own))
    return np.array(loadings)


class Hidden(NamedTuple):
    """One hidden node."""

    evidence: float
    links: Array  # (K, O), the vector v of each table.
    loadings: Array  # (K, O), its correlations with the observed nodes.


def hidden_node(C: Array, views: list[Transformed], samples: Array) -> Hidden | None:
    """Return the best hidden node, if it has strong evidence against every power without one."""
    pooled = np.average([view.entries for view in views], axis=1, weights=samples)
    jacobians = np.average([view.log_jacobian for view in views], axis=1, weights=samples)
    rivals = _sparse(pooled, _noise(samples.sum())).evidence
    sparsest = int(np.argmax(rivals + jacobians))
    # A driver of many nodes can hide in an extreme power, so it is sought in the logarithm too.
    tried = sorted({sparsest, POWERS.index(LOGARITHM)})
    found = {k: _fitted(pooled[k], _noise(samples.sum()), _starts(pooled[k])) for k in tried}
    chosen = max(tried, key=lambda k: found[k].evidence.max() + jacobians[k])
    fits = found[chosen]
    best = fits.evidence.argmax()
    gain = float(fits.evidence[best] + jacobians[chosen] - rivals[sparsest] - jacobians[sparsest])
    if gain < STRONG_EVIDENCE:
        return None
    v = fits.links[best] * np.copysign(1, (fits.links[best] ** 3).sum())
    links = np.outer(np.sqrt(_strengths(views[chosen].entries, v, _noise(samples))), v)
    return Hidden(gain, links, _loadings(C, views[chosen], links)) if links.any() else None
