"""Recordings in time: their effective sample size, and prewhitening them.

One filter in time, applied to all nodes alike, leaves signals stationary on their graph.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.regression import Design
from hji_support.utils.linalg import TINY, correlations_of, varying
from hji_support.utils.types import Array, Mask

SIGNIFICANT = 4.0  # Standard errors.
LAG_SHARE = 4  # Autocorrelations beyond a quarter of the recording are too noisy to use.
ORDERS = (1, 6)  # Of the autoregressions tried: for plain decay, and for rhythms or slow drift.
ROWS_PER_ORDER = 10  # An autoregression needs this many rows for each coefficient.
RIDGE = 0.05  # Times the median eigenvalue, so that empty directions are not whitened.
SLOWEST = 0.75  # The quantile of autocorrelation from which nodes count as the slowest.
WORTHWHILE = 2.0  # A filter changes the question to that of the fast changes, so must gain this.
DELAY_LEVEL = 1e-4  # How often chance alone makes some pair look delayed.
FAINTEST_DELAY = 0.1  # A correlation that a delay raises by less moves no edge, however sure it is.
GLANCE = 5000  # So many rows show what kind of table or node this is.


class Prewhitened(NamedTuple):
    """Less autocorrelated rows, their gaps, and the share of them that counts."""

    rows: Array
    gaps: Mask
    share: float


def _autocorrelations(X: Array) -> Array:
    """Return each centred column's autocorrelation, from lag 0 on."""
    from scipy import fft

    lags = max(len(X) // LAG_SHARE, 2)
    length = fft.next_fast_len(len(X) + lags, real=True)  # Padded, so that no lag wraps round.
    power = abs(fft.rfft(X.T, length)) ** 2
    products = fft.irfft(power, length)[:, :lags].T
    return products / (products[0] + TINY)


def _lag_one(X: Array) -> Array:
    """Return each centred column's correlation with its last row."""
    return np.vecdot(X[1:].T, X[:-1].T) / (np.vecdot(X.T, X.T) + TINY)


def persistence(values: NDArray[Any]) -> float:
    """Return the typical node's correlation with its last row, or 0 if chance could give it."""
    X = values[:GLANCE].astype(float)
    X = X[:, varying(X)]
    typical = np.median(_lag_one(np.nan_to_num(X - np.nanmean(X, axis=0)))) if X.size else 0
    return float(typical) if abs(typical) > SIGNIFICANT / np.sqrt(len(X)) else 0


def independent_share(X: Array) -> float:
    """Return the share of centred rows that a covariance is worth, by Bartlett's formula.

    The sum over lags stops once the autocorrelations have stayed within chance for a while.
    """
    rows = len(X)
    squares = (_autocorrelations(X)[1:] ** 2).mean(axis=1)
    R = correlations_of(X.T @ X)
    distinct = len(R) ** 2 / max((R**2).sum(), 1)  # Nodes that move together count as one.
    inflation = 1.0
    calm = 0
    for square in squares:
        chance = inflation / rows
        if square > chance * (1 + SIGNIFICANT * np.sqrt(2 / distinct) + SIGNIFICANT / distinct):
            inflation += 2 * (square - chance)
            calm = 0
        elif (calm := calm + 1) > max(ORDERS):
            break
    return float(1 / inflation)


def _whitened(X: Array) -> Array:
    """Mix the columns so that all directions count alike, and a common mode does not rule.

    The mixture comes from the steps between rows. One from the rows would hide persistence.
    """
    steps = np.diff(X, axis=0)
    units = steps.std(axis=0) + TINY
    values, vectors = np.linalg.eigh(np.cov((steps / units).T))
    ridge = RIDGE * np.median(values[-len(X) :]) + X.shape[1] / len(X)
    return X / units @ (vectors / np.sqrt(values.clip(0) + ridge) @ vectors.T)


def cautious_share(X: Array) -> float:
    """Return the independent share of the most persistent nodes, whose pairs mislead first."""
    white = _whitened(X)
    share = independent_share(white)
    if share == 1:
        return share
    persistence = (_autocorrelations(white)[1 : max(ORDERS) + 1] ** 2).sum(axis=0)
    return min(share, independent_share(white[:, persistence >= np.quantile(persistence, SLOWEST)]))


def _coefficients(X: Array, order: int) -> Array:
    """Fit one autoregression to all nodes, and return the weights of the rows before."""
    white = _whitened(X)
    lagged = [white[order - lag : len(X) - lag] for lag in range(order + 1)]
    products = np.array([[np.vdot(first, second) for first in lagged] for second in lagged])
    return np.linalg.lstsq(products[1:, 1:], products[0, 1:])[0]


def _innovations(X: Array, gaps: Mask, order: int) -> Prewhitened:
    """Subtract what the last rows predict. The rest is known only if all of those were."""
    rest = X[order:].copy()
    unknown = gaps[order:].copy()
    for lag, coefficient in enumerate(_coefficients(X, order), 1):
        rest -= coefficient * X[order - lag : -lag]
        unknown |= gaps[order - lag : -lag]
    rest[unknown] = 0
    rest -= rest.mean(axis=0)
    return Prewhitened(rest, unknown, cautious_share(rest))


def _chi_square(option: Prewhitened) -> float:
    """Return how clearly these rows show dependence: the χ² of their partial correlations."""
    R = correlations_of(option.rows.T @ option.rows)
    nodes = len(R)
    samples = len(option.rows) * option.share * (1 - option.gaps.mean()) ** 2
    precision = np.linalg.inv(R + (RIDGE + nodes / (samples + TINY)) * np.eye(nodes))
    partial = correlations_of(precision.astype(float))
    return float(samples * ((partial**2).sum() - nodes))


def prewhiten(X: Array, gaps: Mask, design: Design) -> Prewhitened:
    """Filter centred rows in time, but only if they then show their dependence far more clearly.

    They do not if the graph shows in the slow changes, and the fast ones are mostly noise.
    """
    # Taking out a level's mean makes its rows alternate, which the design allows for already.
    if len(design.sizes) > 1 and np.mean(_lag_one(X)) < SIGNIFICANT / np.sqrt(X.size):
        return Prewhitened(X, gaps, 1.0)
    raw = Prewhitened(X, gaps, cautious_share(X))
    options = [raw]
    for order in ORDERS:
        if len(X) >= ROWS_PER_ORDER * order and options[-1].share < 1:
            options.append(_innovations(X, gaps, order))
    usable = [option for option in options[1:] if ((~option.gaps).sum(axis=0) > 1).all()]
    best = max(usable, key=_chi_square, default=raw)
    return best if _chi_square(best) > WORTHWHILE * _chi_square(raw) else raw


def delayed_nodes(X: Array, samples: float) -> tuple[int, ...]:
    """Return a leader and its follower, if two nodes correlate more across rows than within them.

    Memory alone never does that: it only lets the correlation within a row fade with the lag.
    """
    from scipy.special import ndtri

    Z = X / (np.linalg.norm(X, axis=0) + TINY)
    lags = range(1, max(ORDERS) + 1)
    across = np.max([abs(Z[:-lag].T @ Z[lag:]) for lag in lags], axis=0)
    excess = across - abs(Z.T @ Z)
    chance = -ndtri(DELAY_LEVEL / (2 * len(lags) * excess.size)) / np.sqrt(samples)
    if excess.max() < max(chance, FAINTEST_DELAY):
        return ()
    return divmod(int(excess.argmax()), len(excess))


def is_sorted(values: NDArray[Any]) -> bool:
    """Say whether the rows are in the order of one node, and are independent but for that."""
    for column in values.T:
        seen = column[~np.isnan(column)]
        if (seen[1:] >= seen[:-1]).all() or (seen[1:] <= seen[:-1]).all():
            rows = np.flatnonzero(~np.isnan(column))[:: 1 + len(seen) // GLANCE]
            X = values[rows].astype(float)
            X = X[:, varying(X)]
            design = Design(np.zeros(len(X), dtype=np.intp), column[rows, None].astype(float))
            rest = design.curved().residuals(design.filled(X))
            return bool(np.median(_lag_one(rest)) < SIGNIFICANT / np.sqrt(len(X)))
    return False
