"""Bayes' rule for noisy numbers, each of which is either zero or drawn from a wide Gaussian."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.utils.types import Array


class Slab(NamedTuple):
    """What a spike-and-slab prior makes of noisy numbers."""

    share: Array | float  # The prior chance of the slab.
    signal: Array | float  # The share of a number from the slab that is not noise.
    log_ratio: Array  # Of each number's likelihood under the slab to that under the spike,
    inverse_ratio: Array  # and one over that ratio, which cannot overflow.

    @property
    def chance(self) -> Array:
        """That each number is more than noise."""
        return self.share / (self.share + (1 - self.share) * self.inverse_ratio)

    @property
    def kept(self) -> Array:
        """The share of each number that its posterior mean keeps."""
        return self.signal * self.chance

    @property
    def log_bayes_factor(self) -> Array:
        """Against each number's being noise for certain."""
        return self.log_ratio + np.log(self.share / self.chance)


def spike_and_slab(
    values: Array, noise: Array | float, share: Array | float, slab: Array | float
) -> Slab:
    """Judge values of which this `share` has the deviation `slab`. `noise` is a variance."""
    signal = slab**2 / (slab**2 + noise)
    log_ratio = np.log(1 - signal) / 2 + signal / noise / 2 * values**2
    return Slab(share, signal, log_ratio, np.exp(-log_ratio))
