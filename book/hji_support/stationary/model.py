"""The estimator's model: its switches and its parameters.

Graph k's covariance is the observed block of D g(S) D, plus b b' for each driver. The shift S is
built from the edges, g is the power spectral density, and the diagonal D holds each node's gain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.utils.linalg import diagonals, outer, to_matrices
from hji_support.utils.types import Array

LEAST_DEGREE = 0.5  # Keeps a normalised edge finite while its nodes have almost no others.

SHIFTS = ("adjacency", "Laplacian", "precision", "normalised")


class Model(NamedTuple):
    """The `shift` is one of `SHIFTS`, and the `filter` a key of `FILTERS`.

    Without `gains`, all nodes share one unit.
    """

    shift: str
    filter: str = "monotone"
    gains: bool = False

    @property
    def per_node(self) -> bool:
        """Whether each node has a parameter of its own: a gain, or a diagonal entry."""
        return self.gains or self.shift == "precision"


class Parameters(NamedTuple):
    """What a fit adjusts, for K graphs on N nodes of which the first O are observed."""

    edges: Array  # (K, pairs), in the order of `pair_indices`. A typical edge weighs 1.
    diagonal: Array  # (K, N), which only the precision shift uses.
    log_gains: Array  # (K, O), against each node's standard deviation.


def edge_scales(shift: str, edges: Array) -> Array:
    """Return what each edge is multiplied by in S: 1, or 1 / √(d_i d_j) if normalised."""
    if shift != "normalised":
        return np.ones((1, 1, 1))
    degrees = abs(to_matrices(edges)).sum(axis=2).clip(LEAST_DEGREE)
    return outer((degrees / degrees.mean(axis=1, keepdims=True)) ** -0.5)


def shift_matrices(shift: str, at: Parameters) -> Array:
    """Return S. A Laplacian or a precision matrix is negated, so that edges keep their signs."""
    S = to_matrices(at.edges) * edge_scales(shift, at.edges)
    if shift == "Laplacian":
        diagonals(S)[:] = -S.sum(axis=2)
    elif shift == "precision":
        diagonals(S)[:] = at.diagonal
    return S
