"""Model averaging: one estimate from those of the two routes, or of two groups of tables."""

from __future__ import annotations

import numpy as np

from hji_support.estimate import Edges, Estimate, HiddenNodes, change_bound, strongest
from hji_support.utils.types import Array, Mask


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
    evidence = max(stationary.evidence, free.evidence)
    return Estimate(Edges(*edges), change, heavier.hidden, evidence, stationary.description)


def joined(usual: Estimate, odd: Estimate, is_odd: Mask) -> Estimate:
    """Put two groups of tables back in order. The usual ones name the model."""
    assert usual.description is not None and odd.description is not None
    places = is_odd.argsort(kind="stable").argsort()

    def stacked(first: Array, second: Array) -> Array:
        return np.concatenate([first, second])[places]

    def beside(first: Array, second: Array) -> Array:
        """Keep each group's hidden nodes out of the other's graphs."""
        leading = np.pad(first, [(0, 0), (0, second.shape[1]), (0, 0)])
        trailing = np.pad(second, [(0, 0), (first.shape[1], 0), (0, 0)])
        return stacked(leading, trailing)

    edges = Edges(*map(stacked, usual.edges, odd.edges))
    hidden = HiddenNodes(
        edges=beside(usual.hidden.edges, odd.hidden.edges),
        loadings=beside(usual.hidden.loadings, odd.hidden.loadings),
        scores=np.maximum(usual.hidden.scores, odd.hidden.scores),
        kinds=usual.hidden.kinds + odd.hidden.kinds,
    )
    model = usual.description
    other = odd.description
    model = model._replace(
        covariances=stacked(model.covariances, other.covariances),
        explains=False,
        misfit=max(model.misfit, other.misfit),
        share=min(model.share, other.share),
        gap=max(model.gap, other.weight * other.gap),
        odd=is_odd,
        evidence=model.evidence + other.evidence,
    )
    apart = is_odd.copy()
    apart[~is_odd] = usual.apart
    return Estimate(edges, change_bound(edges), hidden, usual.evidence + odd.evidence, model, apart)
