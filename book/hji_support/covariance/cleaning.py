"""From the rows of any table to a covariance that a Gaussian model of independent rows can trust.

Every table takes the same steps, and a step that it does not need leaves it as it is.

1. Proportions become logarithms, to be centred in each row.
2. Values far from their node's others become gaps.
3. The covariates are regressed out, skewed nodes become normal scores, and values that their row
   contradicts become gaps.
4. Autocorrelation is filtered out, or else lowers what the rows are worth.
5. Rows from a heavy tail are given less weight.
6. Expectation maximisation gives the covariance, whatever the gaps.

The first three are `transform`, which `compare` shares.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance import marginals, prewhitening, tails
from hji_support.covariance.gaps import expectation_maximisation, pair_counts, shrunk
from hji_support.covariance.regression import Design
from hji_support.utils.linalg import to_pairs, varying
from hji_support.utils.types import Array, Mask

BLOCK_ROWS = 20_000  # A longer table is cleaned in blocks, so that it is never copied whole.
DRIFT = 2.0  # Blocks have missed a drift if a row of the whole is worth so many times less.
FEWEST_ROWS = 20  # In fewer, nothing can be told from chance.
FEWEST_SUMS = 3  # So many complete rows with exactly one sum are no accident.
SUM_TOLERANCE = 0.02  # Row sums this steady, against independent nodes', are constant but rounded.
GAP_TOLERANCE = 0.2  # Likewise for their variance, where nearly every row has a gap.
CONSTANT_SUM = {"constant sum", "log-ratios"}  # The steps after which the rows sum to zero.


class Outlier(NamedTuple):
    """A value that was set aside, by position, and its distance in standard deviations."""

    distance: float
    row: int
    node: int


class Cleaned(NamedTuple):
    """One table's covariance, what it is worth, and what was done to get it."""

    covariance: Array
    samples: float  # What the median pair of nodes is worth.
    outliers: tuple[Outlier, ...] = ()
    steps: frozenset[str] = frozenset()
    converged: bool = True
    counts: Array | None = None  # What each pair is worth.
    absent: tuple[int, ...] = ()  # The nodes that the table lacks.
    delayed: tuple[int, ...] = ()  # A node and one that follows it in later rows, if any.


class Transformed(NamedTuple):
    """Centred rows that are as near Gaussian as each node alone can be made."""

    rows: Array  # With its conditional mean in each gap.
    gaps: Mask
    design: Design  # With any curves that it needed.
    distances: Array  # Of the outliers, and 0 elsewhere.
    steps: set[str]


def has_constant_sum(X: Array, discrete: Mask) -> bool:
    """Say whether the rows all have one sum."""
    if not len(X) or X.shape[1] <= 2:
        return False
    complete = ~np.isnan(X).any(axis=1)
    if complete.sum() < FEWEST_SUMS:
        # A row's sum then varies only through its gaps, and so less than independent nodes' would.
        centred = np.nan_to_num(X - np.nanmean(X, axis=0))
        ratio = centred.sum(axis=1).var() / centred.var(axis=0).sum()
        expected = np.isnan(X).mean()
        return bool(np.nanmin(X) >= 0 and ratio < min(expected + GAP_TOLERANCE, 1 - GAP_TOLERANCE))
    X = X[complete]
    sums = X.sum(axis=1)
    if discrete.any() or len(X) < FEWEST_ROWS:
        return np.allclose(sums, sums[0]) and (len(X) >= FEWEST_ROWS or not discrete.all())
    wobble = np.median(abs(sums - np.median(sums)))
    independent = np.linalg.norm(np.median(abs(X - np.median(X, axis=0)), axis=0))
    return bool(wobble < SUM_TOLERANCE * independent)


def _outlier_distances(X: Array, residuals: Array, discrete: Mask, skewed: bool) -> Array:
    # A value that its covariates explain is no outlier, nor is one that shares a level with one.
    both = (marginals.marginals_of(Z).outlier_distances(Z, skewed) for Z in (X, residuals))
    distances = np.minimum(*both)
    for node in np.flatnonzero(discrete):
        distances[:, node] = marginals.code_distances(X[:, node])
    return distances


def transform(
    X: Array, design: Design, discrete: Mask, independent: bool, ranks: bool = False
) -> Transformed:
    """Take the first three steps, overwriting `X`. With `ranks`, all nodes are ranked."""
    steps = {"gaps"} if np.isnan(X).any() else set()
    if len(X) < FEWEST_ROWS:
        residuals = expectation_maximisation(X, design).residuals
        return Transformed(residuals, np.isnan(X), design, np.zeros_like(X), steps)
    if parts := has_constant_sum(X, discrete):
        positive = np.nanquantile(X, 1 / FEWEST_ROWS, axis=0).min() >= 0
        steps.add("log-ratios" if positive else "constant sum")  # Aitchison's, for proportions.
        X = marginals.logarithms(X) if positive else X

    curved = design.curved()
    bent = curved.improves_on(design, X)
    design = curved if bent or discrete.any() else design
    residuals = design.observed_residuals(X)
    rankable = not discrete.all() and not parts
    # A covariate that multiplies the nodes bends them, and its spread can hide the residuals' skew.
    views = (residuals, X) if bent else (residuals,)
    skewed = rankable and any(marginals.is_skewed(Z[:, ~discrete], independent) for Z in views)
    distances = _outlier_distances(X, residuals, discrete, skewed)
    X[distances > 0] = np.nan
    del residuals, views  # Each is as large as the block.
    if (chosen := discrete | skewed | ranks).any():
        scores = marginals.normal_scores(X, curved, discrete)
        both = map(curved.observed_residuals, (X, scores))
        if ranks or bent or not marginals.lives_in_tails(*both):
            X, design = np.where(chosen, scores, X), curved
            steps.add("ranks")

    gaps = np.isnan(X)
    X = expectation_maximisation(X, design).residuals
    X = X - X.mean(axis=1, keepdims=True) if parts else X
    distances += tails.repair_outliers(X, gaps, discrete)
    return Transformed(X, gaps | (distances > 0), design, distances, steps)


def _clean_block(X: Array, design: Design, discrete: Mask, independent: bool) -> Cleaned:
    """Take the six steps. Every node must vary, and `X` is overwritten."""
    X, gaps, design, distances, steps = transform(X, design, discrete, independent)
    share = 1.0
    delayed: tuple[int, ...] = ()
    if len(X) >= FEWEST_ROWS:
        if not independent:
            X, gaps, share = prewhitening.prewhiten(X, gaps, design)
            steps |= {"memory"} if share < 1 or len(X) < len(distances) else set()
            design = design.take(np.arange(len(distances) - len(X), len(distances)))
        if not discrete.any() and (weights := tails.student_weights(X, gaps)) is not None:
            X *= np.sqrt(weights)[:, None]
            steps.add("heavy tails")
        share *= tails.gaussian_share(X, gaps)
        if not independent:
            delayed = prewhitening.delayed_nodes(X, share * len(X))
    X[gaps] = np.nan
    expected = expectation_maximisation(X, design)
    counts = share * pair_counts(gaps, design)
    samples = float(np.median(to_pairs(counts)))
    centring = np.eye(X.shape[1]) - bool(steps & CONSTANT_SUM) / X.shape[1]
    return Cleaned(
        covariance=centring @ shrunk(expected.covariance, counts.diagonal(), samples) @ centring,
        samples=samples,
        outliers=tuple(Outlier(distances[*place], *place) for place in np.argwhere(distances)),
        steps=frozenset(steps),
        converged=expected.converged,
        counts=counts,
        delayed=delayed,
    )


def _blocks(values: NDArray[Any], design: Design, independent: bool) -> list[NDArray[Any]]:
    """Return the rows of each block: stretches of a recording, or else rows from all over."""
    rows: NDArray[Any] = np.arange(len(values), dtype=np.int32)
    count = -(-len(rows) // BLOCK_ROWS)
    if independent:
        rows = np.argsort(rows % count, kind="stable")
    if design.rank > BLOCK_ROWS / FEWEST_ROWS:  # Then keep each subject's rows together.
        rows = rows[np.argsort(design.levels[rows], kind="stable")]
    blocks = [np.sort(block) for block in np.array_split(rows, count)]
    whole = all(varying(values[block]).all() for block in blocks)
    return blocks if whole else [np.sort(rows)]


def _embedded(table: Cleaned, present: Mask) -> Cleaned:
    """Give the nodes that are not present their places, with nothing known of them."""

    def padded(matrix: Array) -> Array:
        whole = np.eye(len(present))
        whole[np.ix_(present, present)] = matrix
        return whole

    nodes = np.flatnonzero(present)
    return table._replace(
        covariance=padded(table.covariance),
        counts=None if table.counts is None else padded(table.counts),
        outliers=tuple(outlier._replace(node=nodes[outlier.node]) for outlier in table.outliers),
        delayed=tuple(nodes[list(table.delayed)].tolist()),
        absent=tuple(np.flatnonzero(~present).tolist()),
    )


def clean(values: NDArray[Any], design: Design | None = None, independent: bool = False) -> Cleaned:
    """Reduce a table to its covariance, in a unit of its own. A constant node is `absent`.

    Unless the rows are `independent`, their order is taken to be that of time.
    """
    present = varying(values)
    if present.sum() < 2:  # As in a small resample.
        return Cleaned(np.eye(len(present)), 1)
    if not present.all():
        return _embedded(clean(values[:, present], design, independent), present)
    steps = set() if design is None else {"covariates"}
    design = design or Design.intercept(len(values))
    if not independent and len(values) >= FEWEST_ROWS and prewhitening.is_sorted(values):
        independent = True
        steps.add("sorted")
    unit = float(np.nanmax(values)) - float(np.nanmin(values))  # So that no square overflows.
    discrete = marginals.discrete_nodes(values)
    parts = []
    outliers = []
    for rows in _blocks(values, design, independent):
        X = values[rows].astype(float) / unit
        parts.append(part := _clean_block(X, design.take(rows), discrete, independent))
        outliers += [outlier._replace(row=rows[outlier.row]) for outlier in part.outliers]
    if len(parts) > 1 and not independent:
        # No block sees a drift that outlasts it. Thinned rows do, and then lose next to nothing.
        rows = np.arange(0, len(values), len(parts))
        thinned = clean(values[rows], design.take(rows) if "covariates" in steps else None)
        drifts = DRIFT * thinned.samples < np.mean([part.samples for part in parts])
        if drifts and "memory" in thinned.steps and not thinned.absent:
            parts = [thinned]
    samples = [part.samples for part in parts]
    return Cleaned(
        covariance=np.average([part.covariance for part in parts], axis=0, weights=samples),
        samples=sum(samples),
        outliers=tuple(sorted(outliers, reverse=True)),
        steps=frozenset(steps).union(*(part.steps for part in parts)),
        converged=all(part.converged for part in parts),
        counts=np.sum([part.counts for part in parts if part.counts is not None], axis=0),
        delayed=max(part.delayed for part in parts),
    )
