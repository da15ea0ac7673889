"""Regressing covariates out of the nodes, in time and memory that are linear in the rows."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hji_support.utils.linalg import TINY
from hji_support.utils.types import Array

COLLINEAR = 1e-8  # A covariate that adds less than this share to the others is one of them.
CURVE_DEGREE = 6  # In a covariate and in its rank, enough for the S of an item or a count's rise.
ROWS_PER_TERM = 25  # So that curves cost at most 4% of the rows.
CURVE_LEVEL = 1e-4  # How often a straight line is taken for a curve.


@dataclasses.dataclass(frozen=True)
class Design:
    """The covariates of one table's rows.

    The factor with the most levels, such as the subject, is absorbed by subtracting each level's
    mean, so it needs no dummy columns. By the Frisch-Waugh-Lovell theorem that changes nothing.
    """

    levels: NDArray[np.intp]  # (M,), numbered from 0 with none left out. All 0 without a factor.
    columns: Array  # (M, Q), the numbers, and the dummies of any other factors.

    @classmethod
    def intercept(cls, rows: int) -> Design:
        """Return the design that only centres the nodes."""
        return cls(np.broadcast_to(np.intp(0), rows), np.empty((rows, 0)))

    def take(self, rows: NDArray[Any]) -> Design:
        """Return the design of some of the rows."""
        return Design(np.unique(self.levels[rows], return_inverse=True)[1], self.columns[rows])

    def curved(self) -> Design:
        """Add polynomials in each number and in its rank, as many as the rows can afford."""
        from scipy.stats import rankdata

        numbers = self.columns[:, [len(np.unique(column)) > 2 for column in self.columns.T]]
        if not numbers.size:
            return self
        both = np.hstack([numbers, rankdata(numbers, axis=0)])
        degree = min(len(both) // (ROWS_PER_TERM * both.shape[1]) + 1, CURVE_DEGREE)
        scaled = 2 * (both - both.min(axis=0)) / np.ptp(both, axis=0) - 1
        terms = np.polynomial.legendre.legvander(scaled, degree).reshape(len(both), -1)
        return Design(self.levels, np.hstack([self.columns, terms]))

    def improves_on(self, simpler: Design, X: Array) -> bool:
        """Say whether this design explains more of some node than chance would, by the F test."""
        from scipy.special import fdtri

        extra, freedom = self.rank - simpler.rank, len(X) - self.rank
        if min(extra, freedom) < 1:
            return False
        before, after = (
            np.nansum(each.observed_residuals(X) ** 2, axis=0) for each in (simpler, self)
        )
        limit = fdtri(extra, freedom, 1 - CURVE_LEVEL / X.shape[1])
        return bool(((before - after) / extra > limit * after / freedom).any())

    @functools.cached_property
    def sizes(self) -> NDArray[np.intp]:
        """How many rows each level has."""
        return np.bincount(self.levels)

    @functools.cached_property
    def _basis(self) -> Array:
        """Orthonormal columns that span what the other covariates add to the levels."""
        centred = self.columns - self.columns.mean(axis=0)
        centred /= np.linalg.norm(centred, axis=0) + TINY
        vectors, values, _ = np.linalg.svd(centred - self.means(centred), full_matrices=False)
        return vectors[:, values > COLLINEAR]

    @property
    def rank(self) -> int:
        """The degrees of freedom that the regression takes, the mean's included."""
        return len(self.sizes) + self._basis.shape[1]

    def means(self, X: NDArray[Any]) -> Array:
        """Return, for each row, the mean of its level."""
        if len(self.sizes) == 1:  # In one layout, since that sets the order of the additions.
            return np.broadcast_to(np.ascontiguousarray(X, float).mean(axis=0), X.shape)
        sums = np.empty((len(self.sizes), X.shape[1]))
        for i, column in enumerate(X.T):
            sums[:, i] = np.bincount(self.levels, column)
        return (sums / self.sizes[:, None])[self.levels]

    def residuals(self, X: Array) -> Array:
        """Return what least squares leaves of each column."""
        within = np.subtract(X, self.means(X), order="C")
        if self._basis.size:
            within -= self._basis @ (self._basis.T @ within)
        return within

    def observed_residuals(self, X: Array) -> Array:
        """Return the residuals of a table with gaps, which stay NaN."""
        return np.where(np.isnan(X), np.nan, self.residuals(self.filled(X)))

    def filled(self, X: Array) -> Array:
        """Put in each gap the mean of its node in its level, or else in the whole table."""
        gaps = np.isnan(X)
        if not gaps.any():
            return X.astype(float, order="C")
        shares = self.means(~gaps)
        means = self.means(np.nan_to_num(X)) / (shares + TINY)
        return np.where(gaps, np.where(shares > 0, means, np.nanmean(X, axis=0)), X)
