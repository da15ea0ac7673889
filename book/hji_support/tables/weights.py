"""The weights of `solve`, and the graph of `spectrum`: from a user's objects to checked arrays."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hji_support.tables.conversion import is_a
from hji_support.tables.labels import matched
from hji_support.utils.linalg import diagonals
from hji_support.utils.types import Array
from hji_support.utils.validation import ASYMMETRY, require, symmetric_stack


def graph_weights(value: Any, name: str, conditions: Sequence[Any]) -> Array:
    """Return a weight for each graph, (K,)."""
    K = len(conditions)
    given = matched(value, name, conditions)
    require(np.isfinite(given).all() and (given >= 0).all(), f"Make {name} finite and ≥ 0.")
    require(given.shape in [(), (K,)], f"Give {name} as one number or {K}, one per graph.")
    return np.full(K, given)


def pair_weights(value: Any, name: str, conditions: Sequence[Any]) -> Array:
    """Return a weight for each pair of graphs, as a symmetric (K, K) matrix."""
    K = len(conditions)
    given = matched(value, name, list(itertools.combinations(conditions, 2)), conditions)
    require(np.isfinite(given).all() and (given >= 0).all(), f"Make {name} finite and ≥ 0.")
    k, m = np.triu_indices(K, 1)
    if given.shape == (K, K):
        upper_triangular = not given[m, k].any()
        if upper_triangular or np.allclose(given, given.T):
            given = given[k, m]
    message = f"Give {name} as one number, {len(k)} (one per pair) or a symmetric {K}×{K} matrix."
    require(given.shape in [(), k.shape], message)
    matrix = np.zeros((K, K))
    matrix[k, m] = matrix[m, k] = given
    return matrix


def _is_mask(alpha: Any) -> bool:
    """Say whether this is, or holds, a matrix that says only yes or no of each pair."""
    if isinstance(alpha, dict | list | tuple):
        return any(map(_is_mask, alpha.values() if isinstance(alpha, dict) else alpha))
    return is_a(alpha, "networkx", "Graph") or all(
        isinstance(entry, bool) for entry in np.asarray(alpha, dtype=object).flat
    )


def edge_prices(alpha: Any, conditions: Sequence[Any], nodes: Sequence[Any]) -> Array:
    """Return (K, O, O) prices, which are infinite on the diagonal and where edges are forbidden."""
    K, n = len(conditions), len(nodes)
    given = matched(alpha, "alpha", conditions, nodes)
    shapes = f"Give alpha as one number, {K} (one per graph), or of shape {n, n} or {K, n, n}."
    require(given.shape in [(), (K,), (n, n), (K, n, n)], f"Got shape {given.shape}. {shapes}")
    if given.ndim < 2:
        given = graph_weights(given, "alpha", conditions)[:, None, None]
    elif _is_mask(alpha):
        raise ValueError(
            "alpha holds prices, so a mask would make the pairs that it leaves out free. To allow "
            "only some pairs, pass np.where(allowed, 1, np.inf)."
        )
    prices = np.full((K, n, n), given)
    diagonals(prices)[:] = np.inf
    faults = {
        "is NaN": np.isnan(prices),
        "is negative": prices < 0,
        "is not symmetric": ~np.isclose(prices, prices.mT, rtol=ASYMMETRY, atol=0),
    }
    for fault, where in faults.items():
        _, i, j = np.unravel_index(where.argmax(), where.shape)
        require(
            not where.any(),
            f"alpha {fault} at nodes {nodes[i]!r} and {nodes[j]!r}. Give each pair one price "
            "≥ 0 in both of its places, or np.inf to forbid its edge.",
        )
    return np.minimum(prices, prices.mT)


def given_graph(graph: Any, nodes: Sequence[Any]) -> Array:
    """Return a user's graph as an adjacency matrix in the order of `nodes`, without self-loops."""
    A = matched(graph, "graph", (), nodes)
    n = len(nodes)
    require(
        A.shape == (n, n),
        f"The graph has shape {A.shape}, and the signals have {n} columns: give it a row and a "
        "column for each. Rows are samples.",
    )
    whole = len(graph) if is_a(graph, "networkx", "Graph") else getattr(graph, "shape", A.shape)[0]
    require(whole == n, f"The graph has {whole} nodes, and the signals {n}: keep those measured.")
    A = symmetric_stack([A], "graph")[0] * (1 - np.eye(n))
    require(A.any(), "The graph has no edges: pass its adjacency matrix.")
    require(A.max() > 0, "No edge of the graph is positive: pass its adjacency, not its Laplacian.")
    return A
