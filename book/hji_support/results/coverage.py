"""Claiming less of the pairs that a table saw less than the rest, and nothing of those it lacks.

The estimator gives all pairs of a table one sample size. A pair that is worth only a share of it
has its likelihood tempered: the evidence for or against an edge counts by that share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.bayes.tuning import TUNING
from hji_support.covariance.cleaning import Cleaned
from hji_support.results.record import LIKELY
from hji_support.utils.linalg import TINY
from hji_support.utils.types import Array, Mask

SUREST = 1e-15  # No probability is taken to be nearer to 0 or 1, which is where digits run out.


class Chances(NamedTuple):
    """The chance of each edge, and that it is absent or reversed in some graph."""

    edge: Array  # (K, O, O)
    change: Array  # (O, O)


def _tempered(probability: Array, shares: Array, seen: Mask) -> Array:
    """Move the log odds towards those of the average pair, which a share of 0 reaches."""
    from scipy.special import expit, logit

    nodes = probability.shape[-1]
    usual = probability[np.triu(seen, 1)].mean() if seen.any() else TUNING.degree / nodes
    prior = logit(np.clip(usual, SUREST, LIKELY))
    odds = logit(probability.clip(SUREST, 1 - SUREST))
    return np.where(shares < 1, expit(prior + shares * (odds - prior)), probability)


def _shares(table: Cleaned) -> Array:
    """Return what each pair is worth, as a share of the table's sample size and at most 1."""
    if table.counts is None:
        return np.ones_like(table.covariance)
    return np.minimum(table.counts / table.samples, 1)


def corrected(positive: Array, negative: Array, cleaned: list[Cleaned], seen: Mask) -> Chances:
    """Return the chances of an edge and of a change, once each pair counts for what it is worth.

    Two events with the chances p and q differ with a chance of at least |p - q| (Fréchet).
    """
    shares = np.array([_shares(table) for table in cleaned]) * seen
    either = (positive + negative).clip(0, 1)
    edge = _tempered(either, shares, seen) * (1 - np.eye(seen.shape[-1]))
    events = edge * np.array([positive, negative, either]) / (either + TINY)
    highest = events.max(axis=1, where=seen, initial=0)
    lowest = events.min(axis=1, where=seen, initial=1)
    return Chances(edge, (highest - lowest).max(axis=0).clip(0, 1))
