"""The hidden nodes that are reported, from a stationary fit or from the model-free route."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.bayes.averaging import scale_of
from hji_support.bayes.expectation_propagation import Fit
from hji_support.bayes.low_rank import Hidden
from hji_support.results.record import LIKELY, POSSIBLE
from hji_support.utils.linalg import pair_count, to_matrices
from hji_support.utils.types import Array

FAINTEST_UNIT = 0.5  # Of a typical edge. A nearly empty graph is no yardstick for hidden edges.
FAINT = 1 / 3  # Of a hidden node's strongest loading. Fainter ones are mostly passed on or noise.
ROTATION_ROUNDS = 30  # Of varimax, which has settled by then.


class HiddenNodes(NamedTuple):
    """Hidden nodes and their links to the observed ones."""

    edges: Array  # (K, H, O), non-negative, with a strong edge near 1.
    scores: Array  # (O,), the chance that a node has such a link.
    kinds: tuple[str, ...]  # "hub" or "driver", after `POSSIBLE` if edges could imitate it.


def _without_faint(loadings: Array) -> Array:
    sizes = abs(loadings)
    return sizes * (sizes > FAINT * sizes.max(axis=(0, 2), keepdims=True, initial=0))


def _nearest_rotation(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _rotated(loadings: Array) -> Array:
    """Several drivers are known only up to a rotation: take the sparsest, alike in all graphs."""
    template = loadings[loadings.any(axis=2).sum(axis=1).argmax()]
    sparse = template
    for _ in range(ROTATION_ROUNDS):  # Kaiser's varimax.
        slopes = sparse**3 - sparse * (sparse**2).mean(axis=1, keepdims=True)
        sparse = _nearest_rotation(slopes @ template.T) @ template
    return _nearest_rotation(sparse @ loadings.mT) @ loadings


def of_fit(fit: Fit) -> HiddenNodes:
    """Return a stationary fit's drivers, and those of its hidden nodes that have a likely edge."""
    nodes = fit.data.nodes
    edges = fit.outcome.edges
    links = to_matrices(edges.present)[:, nodes:, :nodes]
    found = (links > LIKELY).any(axis=(0, 2))
    units = scale_of(edges.mean[:, : pair_count(nodes)]).clip(FAINTEST_UNIT)
    hubs = abs(to_matrices(edges.mean)[:, nodes:, :nodes]) * (links > LIKELY) / units[..., None]
    # Far from the data, a driver takes up whatever the rest of the model has wrong.
    drivers = fit.outcome.loadings[:, fit.outcome.loadings.any(axis=(0, 2)) & fit.near]
    if drivers.shape[1] > 1:
        drivers = _rotated(drivers)
    drivers = _without_faint(drivers)
    scores = links[:, found].mean(axis=0).max(axis=0, initial=0)
    return HiddenNodes(
        edges=np.hstack([hubs[:, found], drivers]),
        scores=np.maximum(scores, drivers.any(axis=(0, 1))),
        kinds=("hub",) * found.sum() + ("driver",) * drivers.shape[1],
    )


def of_low_rank(hidden: Hidden) -> HiddenNodes:
    """Return the nodes that each driver drives, and each hub's neighbours.

    A correlation reaches beyond a hub's neighbours, and a partial correlation slights those that
    resemble each other. Their product is akin to Pratt's measure of relative importance.
    """
    importance = np.sqrt((hidden.edges * hidden.loadings).clip(0))
    edges = _without_faint(np.where(hidden.drivers[:, None], hidden.loadings, importance))
    chances = 1 / (1 + np.exp(-hidden.evidence))
    kinds = np.where(hidden.clear, "", POSSIBLE) + np.where(hidden.drivers, "driver", "hub")
    scores = (chances[:, None] * edges.any(axis=0)).max(axis=0, initial=0)
    return HiddenNodes(edges, scores, tuple(kinds.tolist()))
