"""How directly each pair of one table depends: the mean of three views of its correlations.

Under any monotone filter the edges are the large entries of the logarithm of R. Those that only
skip a node are then found out by regressing each node on its neighbours, and by the Chow-Liu tree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.utils.linalg import ROUNDING, TINY, pair_count, to_pairs
from hji_support.utils.types import Array

SCREEN = 0.2  # Of a node's strongest pair. A fainter one is left out of the regressions.
MEDIAN_SQUARE = 0.455  # Of a standard Gaussian.
NNLS_STEPS = 100  # For each node. SciPy's default is too few for near copies.


class Views(NamedTuple):
    """Each pair's signed strength, which is near 1 for a node's strongest pair."""

    mean: Array  # Of the three views.
    variances: Array  # From sampling. They are those of the first view.
    logarithm: Array  # The first view, in one unit for all pairs, which flatters no faint node.
    noise: Array  # Its variance.


def _units(matrix: Array) -> Array:
    """Return each pair's unit: the usual strongest pair of a node, or less at a faint node."""
    strongest = abs(matrix).max(axis=1) + ROUNDING
    return np.sqrt(np.minimum.outer(strongest, strongest) * strongest.mean())


def _regressions(R: Array, signs: Array) -> Array:
    """Regress each node on the nodes that have a sign in its row, and hold them to that sign."""
    from scipy.optimize import nnls

    coefficients = np.zeros_like(R)
    for node, row in enumerate(signs):
        offered = np.flatnonzero(row)
        if offered.size:
            used = [*offered, node]
            root = np.linalg.cholesky(R[used][:, used]).T  # Its columns stand in for their signals.
            found, _ = nnls(root[:, :-1] * row[offered], root[:, -1], maxiter=NNLS_STEPS * len(R))
            coefficients[node, offered] = found * row[offered]
    return (coefficients + coefficients.T) / 2


def _tree(R: Array) -> Array:
    """Compare each pair's mutual information with the weakest link of the best path between them.

    The ratio is 1 on the Chow-Liu tree, and small for a pair that a detour explains.
    """
    information = -np.log1p(-(R**2))
    bottleneck = information
    for node in range(len(R)):  # The Floyd-Warshall algorithm, for widest paths.
        bottleneck = np.maximum(bottleneck, np.minimum.outer(bottleneck[node], bottleneck[node]))
    return np.sign(R) * information / (bottleneck + TINY)


def views(R: Array, samples: float, known: Array) -> Views:
    """Return the three views. None uses a pair that is `known` to be no edge."""
    allowed = (known != 0) & ~np.eye(len(R), dtype=bool)
    values, vectors = np.linalg.eigh(R)
    logarithm = vectors * np.log(values) @ vectors.T
    # Sampling gives an entry a variance of about 1 / samples, unless the ridge has shrunk it.
    variance = min(1 / samples, np.median(to_pairs(logarithm) ** 2) / MEDIAN_SQUARE + ROUNDING)
    logarithm *= allowed
    units = _units(logarithm)
    usual_unit = abs(logarithm).max(axis=1).mean() + ROUNDING
    offered = (abs(logarithm) > SCREEN * units) | (known == 1)
    coefficients = _regressions(R, np.sign(logarithm) * offered)
    three = [logarithm / units, coefficients / _units(coefficients), _tree(R * allowed)]
    return Views(
        mean=to_pairs(np.mean(three, axis=0)),
        variances=to_pairs(variance / units**2),
        logarithm=to_pairs(logarithm / usual_unit),
        noise=np.full(pair_count(len(R)), variance / usual_unit**2),
    )
