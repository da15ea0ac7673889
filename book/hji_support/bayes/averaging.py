"""Model averaging: how much the stationary model weighs beside the model-free route."""

from __future__ import annotations

import numpy as np

from hji_support.bayes.expectation_propagation import tempering
from hji_support.bayes.model import EdgePosterior
from hji_support.bayes.search import Found
from hji_support.bayes.tuning import TUNING
from hji_support.covariance.independence import AMPLE
from hji_support.utils.linalg import TINY, pair_count, to_matrices
from hji_support.utils.types import Array


def stationary_weight(found: Found, rival: EdgePosterior) -> float:
    """Return the best fit's weight beside the model-free `rival`, by testing what each assumes.

    Only if the partial correlations are sparse can the rival's edges count against it.
    """
    fit = found.fits[0]
    nodes = fit.data.nodes
    present = fit.outcome.edges.present[:, : pair_count(nodes)]
    degree = 2 * present.sum(axis=1).mean() / nodes
    if degree > max(nodes / 2, TUNING.most_degree):
        return 0.0  # A dense graph fits any data.
    if found.leads:
        return 1.0  # The rival needs a monotone filter.
    if fit.data.samples.sum() < AMPLE * nodes:
        return 0.0  # So few samples cannot test the fit.
    sure = (rival.positive + rival.negative > TUNING.sure) * 1.0
    agrees = np.vdot(present, sure) > TUNING.agreement * sure.sum()
    excused = fit.plain if fit.flexible else fit.near  # With gains it comes near to anything.
    if found.sparse and not (agrees or excused):
        return 0.0  # The fit misses edges that are plain to see.
    # The prior needs weights that stand clear of zero, and do not shade into no edge.
    return float(np.interp(fit.prior.spread, TUNING.clear_spreads, [1, 0]))


def weight_in_differences(found: Found, weight: float) -> float:
    """Return the best fit's weight in differences, of which it is too sure in two cases."""
    fit = found.fits[0]
    if fit.flexible and not found.corroborated:
        return 0.0  # Many flexible filters then fit alike, and rounding picks among them.
    return min(weight, float(np.sqrt(tempering(fit.data).min())))  # A short table.


def scale_of(weights: Array) -> Array:
    """Return each graph's unit, (K, 1): the mean weight of a node's strongest pair."""
    return to_matrices(abs(weights)).max(axis=2).mean(axis=1, keepdims=True) + TINY


def average(first: EdgePosterior, second: EdgePosterior, weight: float) -> EdgePosterior:
    """Give `first` this weight and `second` the rest.

    A graph and its negative fit alike, so the heavier model sets the signs.
    """
    if weight < 0.5:
        return average(second, first, 1 - weight)
    opposed = np.vecdot(first.weights, second.weights)[:, None] < 0
    weights = np.where(opposed, -second.weights, second.weights)
    positive = np.where(opposed, second.negative, second.positive)
    negative = np.where(opposed, second.positive, second.negative)

    def mix(ours: Array, theirs: Array) -> Array:
        return weight * ours + (1 - weight) * theirs

    return EdgePosterior(
        weights=mix(first.weights / scale_of(first.weights), weights / scale_of(weights)),
        positive=mix(first.positive, positive),
        negative=mix(first.negative, negative),
    )


def mixture(parts: list[EdgePosterior], shares: Array) -> EdgePosterior:
    """Return the average of several models' edges."""
    mixed = parts[0]
    for part, own in zip(parts[1:], (shares / shares.cumsum())[1:], strict=True):
        mixed = average(mixed, part, 1 - own)
    return mixed
