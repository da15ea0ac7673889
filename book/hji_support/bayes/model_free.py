"""Edges with no stationary model: the mean of three views of the correlation matrix.

Under any monotone filter the edges are the large entries of the logarithm of R. Those that only
skip a node are then found out by regressing each node on its neighbours, and by the Chow-Liu tree.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from hji_support.bayes import low_rank
from hji_support.bayes.low_rank import Hidden, spike_and_slab
from hji_support.bayes.model import EdgePosterior
from hji_support.bayes.tuning import TUNING
from hji_support.covariance.independence import dependent
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.utils.linalg import ROUNDING, TINY, correlations_of, to_pairs
from hji_support.utils.types import Array

LEAST_RIDGE = 1e-3  # Times the typical eigenvalue. It keeps the logarithm in bounds.
ROUNDS = 4  # Of expectation maximisation, for a variance or a share. More change little.
MEDIAN_SQUARE = 0.455  # Of a standard Gaussian.
NNLS_STEPS = 100  # For each node. SciPy's default is too few for near copies.


def regularised(data: SufficientStatistics, ridge: float) -> Array:
    """Return correlation matrices that have an inverse and a logarithm."""
    identity = np.eye(data.nodes)
    added = (LEAST_RIDGE + ridge * data.nodes / data.samples)[:, None, None] * identity
    if data.basis is not None:  # A constant sum has emptied one direction, so make it typical.
        added += identity - data.basis @ data.basis.mT
    return correlations_of(data.correlations + data.typical[:, None, None] * added)


def _units(matrices: Array) -> Array:
    """Return each pair's unit: the usual strongest pair of a node, or less at a faint node."""
    strongest = abs(matrices).max(axis=2, keepdims=True) + ROUNDING
    return np.sqrt(np.minimum(strongest, strongest.mT) * strongest.mean(axis=1, keepdims=True))


def _shared(matrices: Array, samples: Array, variances: Array) -> Array:
    """Give each graph the mean of all, but for its rare departures from that.

    A departure must stand out from sampling, and from what the graphs' edges usually differ by.
    """
    mean = np.average(matrices, axis=0, weights=samples)
    departures = matrices - mean
    sampling = variances * (1 - samples / samples.sum())[:, None, None] + ROUNDING
    kept = np.zeros_like(matrices)
    for _ in range(ROUNDS):
        weights = mean**2 * (1 - kept) + TINY
        usual = np.average(departures**2, axis=(1, 2), weights=weights, keepdims=True)
        kept = spike_and_slab(departures, np.maximum(usual, sampling), TUNING.departures).kept
    return mean + kept * departures


def _beyond_noise(values: Array, noise: float) -> Array:
    """Return the chance that each value is more than noise, and learn how many are."""
    chance = np.full_like(values, 0.5)
    for _ in range(ROUNDS):
        share = chance.mean().clip(ROUNDING, 0.5)
        chance = spike_and_slab(values, noise, share).chance
    return chance


def _regressions(R: Array, logarithm: Array) -> Array:
    """Regress each node on its candidate neighbours, with the signs that the logarithm has."""
    from scipy.optimize import nnls

    root = np.linalg.cholesky(R).T  # Its columns have the nodes' inner products.
    coefficients = np.zeros_like(R)
    for node, row in enumerate(logarithm):
        candidates = abs(row) > TUNING.screen
        if candidates.any():
            signed = root[:, candidates] * np.sign(row[candidates])
            found, _ = nnls(signed, root[:, node], maxiter=NNLS_STEPS * len(R))
            coefficients[node, candidates] = found
    return (coefficients + coefficients.T) / 2


def _tree(R: Array) -> Array:
    """Compare each pair's mutual information with the weakest link of the best path between them.

    The ratio is 1 on the Chow-Liu tree, and small for a pair that a detour explains.
    """
    information = -np.log1p(-(R**2) * (1 - np.eye(len(R))))
    bottleneck = information
    for node in range(len(R)):  # The Floyd-Warshall algorithm, for widest paths.
        bottleneck = np.maximum(bottleneck, np.minimum.outer(bottleneck[node], bottleneck[node]))
    return information / (bottleneck + TINY)


def posterior(R: Array, samples: Array) -> EdgePosterior:
    """Return each pair's mean strength in the three views, and its chance of being an edge."""
    from scipy.special import ndtr

    values, vectors = np.linalg.eigh(R)
    logarithms = vectors * np.log(values)[:, None] @ vectors.mT * (1 - np.eye(R.shape[1]))
    scales = abs(logarithms).max(axis=2, keepdims=True).mean(axis=1, keepdims=True) + ROUNDING
    # Sampling gives an entry a variance of about 1 / samples, unless the ridge has shrunk it.
    usual = np.median(to_pairs(logarithms) ** 2, axis=1) / MEDIAN_SQUARE + ROUNDING
    variances = np.minimum(1 / samples, usual)[:, None, None] / scales**2
    pooled = _shared(logarithms / scales, samples, variances)
    units = _units(pooled)
    regressions = np.array(list(map(_regressions, R, pooled / units)))
    trees = np.array(list(map(_tree, R)))
    views = [
        logarithms / scales / units,
        np.sign(pooled) * regressions / _units(regressions),
        np.sign(pooled) * trees,
    ]
    strengths = _shared(np.mean(views, axis=0), samples, variances)

    noise = 1 / (1 / variances).sum()
    blur = np.sqrt(TUNING.blur**2 + noise / units**2)
    chance = _beyond_noise(pooled, noise) * ndtr((abs(strengths) - TUNING.cut) / blur)
    return EdgePosterior(
        weights=to_pairs(chance * strengths),
        positive=to_pairs(chance * (strengths > 0)),
        negative=to_pairs(chance * (strengths < 0)),
    )


class ModelFree(NamedTuple):
    """Hidden nodes, and the edges that remain."""

    hidden: Hidden
    if_real: EdgePosterior  # If the possible hidden nodes are real,
    if_not: EdgePosterior  # and if only the clear ones are.

    @property
    def edges(self) -> EdgePosterior:
        """The average of the two."""
        chances = [TUNING.possible, 1 - TUNING.possible]
        return EdgePosterior(*np.average([self.if_real, self.if_not], axis=0, weights=chances))


def fit(data: SufficientStatistics) -> ModelFree:
    """Find the hidden nodes, and then the edges."""
    most = low_rank.most_drivers(data)
    hidden = low_rank.hidden_nodes(regularised(data, TUNING.hidden_ridge), data.samples, most)
    R = regularised(data, TUNING.ridge)
    rest = low_rank.given(R, hidden.edges)
    if_real = posterior(rest, data.samples)
    if len(hidden.evidence) and not dependent(dataclasses.replace(data, correlations=rest)).any():
        hidden = hidden._replace(sufficient=True)
        if_real = EdgePosterior(*np.zeros_like(if_real))
    if hidden.clear.all():
        return ModelFree(hidden, if_real, if_real)
    if_not = posterior(low_rank.given(R, hidden.edges[:, hidden.clear]), data.samples)
    return ModelFree(hidden, if_real, if_not)
