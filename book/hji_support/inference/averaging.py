"""Model averaging: one estimate from those of the two routes."""

from __future__ import annotations

import numpy as np

from hji_support.estimate import Edges, Estimate, strongest
from hji_support.utils.types import Array


def _aligned(edges: Edges, guide: Edges) -> Edges:
    """Put weights in units of a strong edge. A graph and its negative fit alike: follow `guide`."""
    opposed = np.vecdot(edges.weights, guide.weights)[:, None] < 0
    return Edges(
        weights=np.where(opposed, -edges.weights, edges.weights) / strongest(edges.weights),
        positive=np.where(opposed, edges.negative, edges.positive),
        negative=np.where(opposed, edges.positive, edges.negative),
    )


def choose(stationary: Estimate, free: Estimate) -> Estimate:
    """Average the edges by the stationary model's weight. The heavier route sets the rest."""
    assert stationary.description is not None
    weight = stationary.description.weight
    heavier = stationary if weight > 0.5 else free

    def average(first: Array | Edges, second: Array | Edges) -> Array:
        return weight * np.array(first) + (1 - weight) * np.array(second)

    edges = average(_aligned(stationary.edges, heavier.edges), _aligned(free.edges, heavier.edges))
    change = average(stationary.change, free.change)
    return stationary._replace(edges=Edges(*edges), change=change, hidden=heavier.hidden)
