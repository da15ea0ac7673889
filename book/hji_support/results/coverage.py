"""Claiming less of the pairs that a table saw less than the rest, and nothing of those it lacks.

The estimator gives all pairs of a table one sample size. A pair that is worth only a share of it
has its likelihood tempered: the evidence for or against an edge counts by that share.
"""

from __future__ import annotations

import numpy as np

from hji_support.covariance.cleaning import Cleaned
from hji_support.estimate import LIKELY, Edges
from hji_support.utils.linalg import TINY
from hji_support.utils.types import Array, Mask

SUREST = 1e-15  # No probability is taken to be nearer to 0 or 1, which is where digits run out.
USUAL_DEGREE = 3.3  # Of a sparse graph. It stands in where no pair at all was seen.


def _tempered(probability: Array, shares: Array, seen: Mask) -> Array:
    """Move the log odds towards those of the average pair, which a share of 0 reaches."""
    from scipy.special import expit, logit

    nodes = probability.shape[-1]
    usual = probability[np.triu(seen, 1)].mean() if seen.any() else USUAL_DEGREE / nodes
    prior = logit(np.clip(usual, SUREST, LIKELY))
    odds = logit(probability.clip(SUREST, 1 - SUREST))
    return np.where(shares < 1, expit(prior + shares * (odds - prior)), probability)


def _shares(table: Cleaned) -> Array:
    """Return what each pair is worth, as a share of the table's sample size and at most 1."""
    if table.counts is None:
        return np.ones_like(table.covariance)
    return np.minimum(table.counts / table.samples, 1)


def corrected(edges: Edges, cleaned: list[Cleaned], seen: Mask) -> Edges:
    """Return the (K, O, O) chances of the edges, once each pair counts for what it is worth."""
    shares = np.array([_shares(table) for table in cleaned]) * seen
    either = (edges.positive + edges.negative).clip(0, 1)
    chance = _tempered(either, shares, seen) * (1 - np.eye(seen.shape[-1]))
    negative = chance * edges.negative / (either + TINY)
    return Edges(edges.weights, chance - negative, negative)
