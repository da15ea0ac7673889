"""Letting each table borrow from the others, by as much as they are found to be alike.

In a pair of nodes, a table either agrees with the others up to noise, or differs by about a whole
edge. How often it differs, and how far it drifts where it agrees, is learnt for each table.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.model_free.spike_and_slab import spike_and_slab
from hji_support.utils.linalg import ROUNDING
from hji_support.utils.types import Array

DIFFERENCE = 0.7  # The size of a difference: a typical edge against none.
FIRST_SHARE = 0.2  # Of the edges, that we expect two related graphs to differ in,
PSEUDO_COUNT = 2.0  # as if so many strong edges had shown it.
ROUNDS = 10  # Of expectation maximisation, which has settled by then.


class Strengths(NamedTuple):
    """Each table's strength of each pair, (K, pairs), and its variance."""

    values: Array
    variances: Array


def _others(terms: Array) -> Array:
    """Return for each table the sum over all the other tables."""
    return (1 - np.eye(len(terms))) @ terms


def shared(alone: Strengths, least_error: float) -> Strengths:
    """Move each strength towards that of the other tables, unless it differs from theirs.

    Each has the `least_error` besides that of sampling.
    """
    values = alone.values
    if len(values) == 1:
        return alone
    errors = alone.variances + least_error**2
    differs = np.zeros_like(values)
    share = np.full((len(values), 1), FIRST_SHARE)
    drift = np.zeros_like(share)
    for _ in range(ROUNDS):
        votes = (1 - differs + ROUNDING) / errors
        theirs = _others(votes * values) / _others(votes)
        sampling = _others(votes**2 * alone.variances) / _others(votes) ** 2
        noise = errors + _others(votes**2 * errors) / _others(votes) ** 2
        differs = spike_and_slab(values - theirs, noise + drift, share, DIFFERENCE).chance
        # Learn from the strong pairs, since any two sparse graphs agree on most of the others.
        weights = ((values + theirs) / 2) ** 2
        total = weights.sum(axis=1, keepdims=True) + PSEUDO_COUNT
        differing = (weights * differs).sum(axis=1, keepdims=True)
        share = (differing + PSEUDO_COUNT * FIRST_SHARE) / total
        excess = weights * (1 - differs) * ((values - theirs) ** 2 - noise)
        drift = excess.sum(axis=1, keepdims=True).clip(0) / (total - differing)
    if_agrees = errors / (noise + drift)
    borrowed = (1 - differs) * if_agrees
    doubt = differs * (1 - differs) * (if_agrees * (theirs - values)) ** 2  # Over whether it does.
    return Strengths(
        values=values + borrowed * (theirs - values),
        variances=(1 - borrowed) ** 2 * alone.variances + borrowed**2 * sampling + doubt,
    )
