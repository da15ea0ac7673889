"""`Estimate`, which each route to the graphs returns, in the order of the statistics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.utils.linalg import TINY, pair_count, to_matrices
from hji_support.utils.types import Array, Mask

LIKELY = 0.5  # An edge is reported only if it is more likely there than not.
POSSIBLE = "possible "  # Leads the kind of a hidden node that edges could imitate.
FAINT = 1 / 3  # Of a hidden node's strongest link. Fainter ones are mostly passed on or noise.
MOST_DRIVERS = 3  # Each costs a search of its own, and more are rarely told apart.
NODES_PER_DRIVER = 5  # One factor fits too many of the graphs on fewer nodes.
LOADING_COST = 2.0  # Nats that a driver must earn for each node: twice what chance would earn.


class Edges(NamedTuple):
    """What is concluded of each pair of observed nodes, (K, pairs)."""

    weights: Array  # Signed, and on any scale.
    positive: Array  # The chance of a positive edge,
    negative: Array  # and of a negative one.


class HiddenNodes(NamedTuple):
    """Hidden nodes and their links to the observed ones."""

    edges: Array  # (K, H, O), non-negative, with a strong edge near 1.
    loadings: Array  # (K, H, O), their signed correlations with the observed nodes.
    scores: Array  # (O,), the chance that a node has such a link.
    kinds: tuple[str, ...]  # "hub" or "driver", after `POSSIBLE` if edges could imitate it.


class Description(NamedTuple):
    """The stationary model that was fitted, and the verdict on it."""

    shift: str
    filter: str
    gains: bool
    covariances: Array  # (K, O, O), in the units of the correlations.
    weight: float  # How far it is trusted, from 0 to 1.
    explains: bool  # Whether it leaves no more than sampling would.
    far: bool  # Whether it leaves so much that the search may have stopped short.
    misfit: float  # The largest reduced χ².
    share: float  # Of the dependence, that it accounts for in the worst table.
    steps: int
    gap: float  # The share by which its edges still move.
    odd: Mask  # (K,), the tables that it misses by far more than another.
    evidence: float  # Its own, whichever route has more.


class Estimate(NamedTuple):
    """Graphs, where they differ, and what is hidden."""

    edges: Edges
    change: Array  # (pairs,), the chance that an edge is absent or reversed in some graph.
    hidden: HiddenNodes
    evidence: float  # The log marginal likelihood, from a zero that both routes share.
    description: Description | None = None  # The model-free route has none.
    apart: Mask | bool = False  # (K,), the tables that were fitted apart from the rest.


def no_hidden_nodes(graphs: int, nodes: int) -> HiddenNodes:
    """Return the finding that nothing is hidden."""
    links = np.zeros((graphs, 0, nodes))
    return HiddenNodes(links, links, np.zeros(nodes), ())


def nothing(nodes: int) -> Estimate:
    """Return the estimate from no table at all."""
    pairs = np.zeros((0, pair_count(nodes)))
    return Estimate(Edges(pairs, pairs, pairs), pairs.sum(axis=0), no_hidden_nodes(0, nodes), 0.0)


def strongest(weights: Array) -> Array:
    """Return each graph's mean weight of a node's strongest pair, (K, 1), from (K, pairs)."""
    return to_matrices(abs(weights)).max(axis=2).mean(axis=1, keepdims=True) + TINY


def change_bound(edges: Edges, seen: Mask | bool = True) -> Array:
    """Return the least chance that the graphs that have `seen` a pair differ in it.

    Two events with the chances p and q differ with a chance of at least |p - q| (Fréchet).
    """
    events = np.array([edges.positive, edges.negative, edges.positive + edges.negative])
    highest = events.max(axis=1, where=seen, initial=0)
    lowest = events.min(axis=1, where=seen, initial=1)
    return (highest - lowest).max(axis=0).clip(0, 1)


def strong_links(links: Array) -> Array:
    """Return the sizes of hidden nodes' links, (K, H, O), with the faint ones set to 0."""
    sizes = abs(links)
    return sizes * (sizes > FAINT * sizes.max(axis=(0, 2), keepdims=True, initial=0))


def most_drivers(data: SufficientStatistics) -> int:
    """Return how many drivers so many nodes can tell from edges. A fixed sum imitates one."""
    most = min(MOST_DRIVERS, data.nodes // NODES_PER_DRIVER)
    return most if data.basis is None else 0
