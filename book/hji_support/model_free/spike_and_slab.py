"""Bayes' rule for noisy numbers, each of which is either zero or drawn from a wide Gaussian."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.utils.types import Array


class Slab(NamedTuple):
    """What a spike-and-slab prior makes of noisy numbers."""

    chance: Array  # That each number is more than noise.
    kept: Array  # The share of each number that its posterior mean keeps.
    log_bayes_factor: Array  # Against its being noise for certain.


def spike_and_slab(
    values: Array, noise: Array | float, share: Array | float, slab: Array | float
) -> Slab:
    """Judge values of which this `share` has the deviation `slab`. `noise` is a variance."""
    signal = slab**2 / (slab**2 + noise)
    odds = np.log(share / (1 - share)) + (np.log(1 - signal) + signal * values**2 / noise) / 2
    total = np.maximum(odds, 0) + np.log1p(np.exp(-abs(odds)))  # A quick log(1 + exp(odds)).
    chance = np.exp(odds - total)
    return Slab(chance, signal * chance, total + np.log(1 - share))
