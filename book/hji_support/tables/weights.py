"""Weights, graphs and known edges that a user passes: from their objects to checked arrays."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hji_support.tables.conversion import is_a
from hji_support.tables.labels import matched
from hji_support.utils.linalg import diagonals
from hji_support.utils.types import Array, Mask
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


def _refuse(faults: dict[str, Mask], name: str, nodes: Sequence[Any], remedy: str) -> None:
    """Name the first pair of nodes that has one of these faults, (K, O, O)."""
    for fault, where in faults.items():
        _, i, j = np.unravel_index(where.argmax(), where.shape)
        pair = f"nodes {nodes[int(i)]!r} and {nodes[int(j)]!r}"
        require(not where.any(), f"{name} {fault} at {pair}. {remedy}")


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
    remedy = "Give each pair one price ≥ 0 in both of its places, or np.inf to forbid its edge."
    _refuse(faults, "alpha", nodes, remedy)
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


def known_edges(known: Any, conditions: Sequence[Any], nodes: Sequence[Any]) -> Array | None:
    """Return (K, O, O) with 1, 0 or NaN for each pair. One of a pair's two places may be NaN."""
    if known is None:
        return None
    K, n = len(conditions), len(nodes)
    given = matched(known, "known", conditions, nodes)
    shapes = f"Give known the shape {n, n}, or one such matrix for each of the {K} conditions."
    require(given.shape in [(n, n), (K, n, n)], f"Got shape {given.shape}. {shapes}")
    told = np.full((K, n, n), given)
    diagonals(told)[:] = np.nan
    faults = {
        "is not 1, 0 or NaN": ~np.isin(told, [0, 1]) & ~np.isnan(told),
        "is not symmetric": told + told.mT == 1,
    }
    _refuse(faults, "known", nodes, "Put 1 for an edge, 0 for none, and NaN if you do not know.")
    return np.fmax(told, told.mT)
