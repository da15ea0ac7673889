"""Shrinking a sample covariance towards what a graph implies, by as much as the data say."""

from __future__ import annotations

import numpy as np

from hji_support.utils.linalg import LEAST_RIDGE
from hji_support.utils.types import Array, Mask

LOG_STRENGTHS = (-3, 14)  # The prior is worth from next to no rows to a million.
LOG_WEIGHTS = (-14, 5)  # A target may all but vanish, or be scaled up a hundredfold.
MOST_SWEEPS = 100  # Of covariance selection. Only a nearly singular matrix needs them all.
SETTLED = 1e-5  # Covariance selection stops when no correlation moves by more.


def shrunk_towards(targets: list[Array], C: Array, samples: float) -> Array:
    """Return the posterior mean of a covariance of about unit variances, given its sample `C`.

    The prior is an inverse Wishart distribution, whose mean is a weighted sum of the `targets`.
    The weights, and how many rows the prior is worth, are those with the greatest evidence.
    """
    from scipy.optimize import minimize
    from scipy.special import multigammaln

    n = len(C)
    ridge = LEAST_RIDGE * np.diag(C.diagonal() + LEAST_RIDGE)
    C = C + ridge
    if samples > np.exp(LOG_STRENGTHS[1]):
        return C
    stack = np.array([target / target.diagonal().mean() + ridge for target in targets])

    def scatter(logs: Array) -> Array:
        return np.tensordot(np.exp(logs[0] + logs[1:]), stack, 1)

    def log_integral(matrix: Array, rows: float) -> float:
        half = (rows + n + 1) / 2
        return multigammaln(half, n) - half * np.linalg.slogdet(matrix).logabsdet

    def cost(logs: Array) -> float:
        prior, strength = scatter(logs), np.exp(logs[0])
        after = log_integral(prior + samples * C, strength + samples)
        return (log_integral(prior, strength) - after) / n

    start = np.log([n, *[1 / len(stack)] * len(stack)])
    logs = minimize(cost, start, bounds=[LOG_STRENGTHS, *[LOG_WEIGHTS] * len(stack)]).x
    return (scatter(logs) + samples * C) / (np.exp(logs[0]) + samples)


def covariance_selection(C: Array, edges: Mask) -> Array:
    """Return the covariance that equals `C` on the edges, and whose inverse is 0 elsewhere.

    That is Dempster's estimate. Each node in turn is regressed on its neighbours alone.
    """
    fitted = C.copy()
    for _ in range(MOST_SWEEPS):
        last = fitted.copy()
        for node, near in enumerate(edges):
            slopes = np.linalg.solve(fitted[np.ix_(near, near)], C[near, node])
            fitted[node] = fitted[:, node] = slopes @ fitted[near]
            fitted[node, node] = C[node, node]
        if abs(fitted - last).max() < SETTLED:
            break
    return fitted
