"""The model-free route: find the hidden nodes, and then the strong, direct correlations."""

from __future__ import annotations

import dataclasses

import numpy as np

from hji_support.covariance.independence import dependent
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.estimate import (
    LOADING_COST,
    POSSIBLE,
    Edges,
    Estimate,
    HiddenNodes,
    change_bound,
    most_drivers,
    no_hidden_nodes,
    strong_links,
    strongest,
)
from hji_support.model_free.low_rank import Hidden, Transformed, box_cox, evidence, hidden_node
from hji_support.model_free.sharing import Strengths, shared
from hji_support.model_free.spike_and_slab import spike_and_slab
from hji_support.model_free.strengths import Views, views
from hji_support.utils.linalg import ROUNDING, correlations_of, outer
from hji_support.utils.types import Array, Mask

RIDGE = 0.15  # Times nodes per sample. It offsets the bias of the smallest eigenvalues.
HIDDEN_RIDGE = 0.05  # Less, since a ridge blurs a part of low rank.
VIEW_ERROR = 0.17  # A new filter or neighbour moves the mean of the views by about this much.
CUT = 0.5  # An edge is a pair above this strength,
BLUR = 0.12  # give or take this, at which the chances match known wirings.
ROUNDS = 3  # Of expectation maximisation, for the share of pairs that are more than noise.
HUB_COSINE = 0.65  # Between links and loadings. Hubs give more, and widespread drivers less.
CLEAR_EVIDENCE = 1.0  # Nats for each node: what its loadings would earn by chance, once more.
REVEALING = 500  # So many samples would show a partial correlation of 0.2, had one been left.
POSSIBLE_CHANCE = 0.1  # So that what a possible hidden node would explain is never sure.


def _beyond_noise(pairs: Strengths) -> Array:
    """Return the chance that a pair is more than noise, which also has a strongest pair."""
    real = spike_and_slab(pairs.values, pairs.variances, 0.5, CUT)
    for _ in range(ROUNDS):
        real = real._replace(share=real.chance.mean(axis=1, keepdims=True).clip(ROUNDING, 0.5))
    return real.chance


def _given(data: SufficientStatistics, loadings: Array) -> Edges:
    """Return the edges that remain once hidden nodes with these loadings are known."""
    from scipy.special import ndtr

    rest = correlations_of(data.regularised(RIDGE) - loadings.mT @ loadings)
    alone = Views(*np.stack(list(map(views, rest, data.samples, data.known)), axis=1))
    pairs = shared(Strengths(alone.mean, alone.variances), VIEW_ERROR)
    # Noise makes a node's strongest pair stronger, so averaging it out shrinks the unit.
    unit = strongest(pairs.values) / strongest(alone.mean)
    strong = ndtr((abs(pairs.values) - CUT * unit) / np.sqrt(BLUR**2 + pairs.variances))
    chance = strong * _beyond_noise(shared(Strengths(alone.logarithm, alone.noise), 0))
    return Edges(chance * pairs.values, chance * (pairs.values > 0), chance * (pairs.values < 0))


def _hidden_nodes(data: SufficientStatistics, C: Array, powers: list[Transformed]) -> list[Hidden]:
    """Take out one hidden node after another, while each has strong evidence."""
    found: list[Hidden] = []
    while len(found) < most_drivers(data) and (node := hidden_node(C, powers, data.samples)):
        found.append(node)
        C = C - outer(node.loadings)
        powers = box_cox(C)
    return found


def _is_driver(node: Hidden) -> bool:
    """Say whether a hidden node feeds its nodes from outside the graph.

    A hub's links resemble its correlations, but are sparser. A driver's spread further, since
    each node that it feeds must be discounted in that node's neighbours.
    """
    links, loadings = (
        total / np.linalg.norm(total) for total in (node.links.sum(0), node.loadings.sum(0))
    )
    return bool(abs(links).sum() > abs(loadings).sum() or links @ loadings < HUB_COSINE)


def _reported(found: list[Hidden], drivers: Mask, clear: Mask) -> HiddenNodes:
    """Give the nodes that each driver drives, and each hub's neighbours.

    A correlation reaches beyond a hub's neighbours, and a link slights those that resemble each
    other. Their product is akin to Pratt's measure of relative importance.
    """
    links = np.stack([node.links for node in found], axis=1)
    loadings = np.stack([node.loadings for node in found], axis=1)
    edges = strong_links(np.where(drivers[:, None], loadings, np.sqrt((links * loadings).clip(0))))
    chances = 1 / (1 + np.exp([-node.evidence for node in found]))
    scores = (chances[:, None] * edges.any(axis=0)).max(axis=0)
    kinds = np.where(clear, "", POSSIBLE) + np.where(drivers, "driver", "hub")
    return HiddenNodes(edges, loadings, scores, tuple(kinds.tolist()))


def estimate(data: SufficientStatistics) -> Estimate:
    """Average the edges over whether the possible hidden nodes are real."""
    R = data.regularised(HIDDEN_RIDGE)
    powers = box_cox(R)
    support = evidence(powers, data.samples)
    found = _hidden_nodes(data, R, powers)
    if not found:
        hidden = no_hidden_nodes(data.count, data.nodes)
        edges = _given(data, hidden.loadings)
        return Estimate(edges, change_bound(edges), hidden, support.sum())

    loadings = np.stack([node.loadings for node in found], axis=1)
    rest = correlations_of(R - loadings.mT @ loadings)
    cost = LOADING_COST * data.nodes * loadings.any(axis=2).sum(axis=1)
    support = np.maximum(support, evidence(box_cox(rest), data.samples) - cost)
    ample = data.samples.sum() >= REVEALING
    no_graph = ample and not dependent(dataclasses.replace(data, correlations=rest)).any()
    drivers = np.array(list(map(_is_driver, found))) | no_graph
    # A clique can imitate any hub. So only a strong driver is clear, or one that leaves no edges.
    strong = np.array([node.evidence > CLEAR_EVIDENCE * data.nodes for node in found])
    clear = drivers & (strong | no_graph)
    hidden = _reported(found, drivers, clear)
    if_real = _given(data, loadings)
    if no_graph:
        if_real = Edges(*np.zeros_like(if_real))
    if_not = if_real if clear.all() else _given(data, hidden.loadings[:, clear])
    chances = [POSSIBLE_CHANCE, 1 - POSSIBLE_CHANCE]
    edges = Edges(*np.average([if_real, if_not], axis=0, weights=chances))
    change = np.average([change_bound(if_real), change_bound(if_not)], axis=0, weights=chances)
    return Estimate(edges, change, hidden, support.sum())
