"""The warnings about the data, which every function that takes tables gives alike.

Each cause gets one warning, which names the tables that it concerns.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np

from hji_support.covariance.cleaning import Cleaned, has_constant_sum
from hji_support.covariance.prewhitening import GLANCE
from hji_support.covariance.statistics import AMPLE
from hji_support.tables.alignment import Tables
from hji_support.utils.linalg import TINY, correlations_of, pair_indices, to_pairs
from hji_support.utils.types import Array, Mask

MOST_NAMED = 5  # Tables, outliers or twins in one warning.
BEYOND_TAILS = 15.0  # Standard deviations. Under heavy tails, a nearer value is no news.
TWINS = 1 - 1e-5  # A correlation that only a copy's rounding keeps from 1.
DEPENDENT = 1e-10  # An eigenvalue that only rounding keeps from 0.
ROUNDED = 2.0  # A combination that varies less than this many times its rounding is constant,
SLIGHT = 0.02  # if it is also so small beside the median eigenvalue. Coarse ratings are not.
FEWEST_TWIN_ROWS = 6  # In fewer, two unrelated nodes can agree so well by chance.


def named(tables: Tables, chosen: Mask) -> str:
    """Return "table 'a'", or "tables 'a', 'b'"."""
    names = [repr(tables.conditions[k]) for k in np.flatnonzero(chosen)]
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return f"table{'s' * (len(names) > 1)} {', '.join(names[:MOST_NAMED])}{more}"


def _outliers(tables: Tables, cleaned: list[Cleaned]) -> Iterator[str]:
    """Name the values that were set aside."""
    counts = []
    for k, table in enumerate(cleaned):
        nearest = BEYOND_TAILS if "heavy tails" in table.steps else 0
        outliers = [outlier for outlier in table.outliers if outlier.distance > nearest]
        if outliers:
            recording = tables.recordings[k]
            places = [
                f"{recording.values[row, node]:g} in node {tables.nodes[node]!r}, "
                f"row {recording.rows[row]}"
                for _, row, node in outliers[: max(MOST_NAMED // len(cleaned), 2)]
            ]
            led = "; ".join(places)
            counts.append(f"table {tables.conditions[k]!r}: {len(outliers)}, led by {led}")
    if counts:
        yield (
            f"Values far out of line in {'. In '.join(counts[:MOST_NAMED])}. "
            "They were set aside. Check them, in case they code for missing."
        )


def _preparation(tables: Tables, cleaned: list[Cleaned]) -> Iterator[str]:
    """Yield the steps of cleaning that rest on a guess about the table."""
    texts = {
        "log-ratios": "have a constant sum, like proportions, so the graph is that of their "
        "log-ratios. Pass the amounts themselves if you have them.",
        "sorted": "are sorted by a node, so they were taken as independent, and not as a "
        "recording in time. Pass independent=True if they are, or restore their order.",
    }
    for step, text in texts.items():
        chosen = np.array([step in table.steps for table in cleaned])
        if chosen.any():
            yield f"The rows of {named(tables, chosen)} {text}"


def _rounding_variances(X: Array) -> Array:
    """Return what rounding adds to each node's variance: a twelfth of its finest step squared."""
    steps = np.diff(np.sort(X, axis=0), axis=0)
    return np.min(steps, axis=0, where=steps > 0, initial=1) ** 2 / 12


def redundancy(tables: Tables, k: int, table: Cleaned) -> str | None:
    """Say which nodes of a table repeat others, if any. The values as given show that best."""
    present = np.setdiff1d(range(len(tables.nodes)), table.absent)
    names = [tables.nodes[i] for i in present]
    C = table.covariance[np.ix_(present, present)]
    X = np.empty((0, len(present)))
    if tables.covariances is None:
        values = tables.recordings[k].values
        X = values[:: 1 + len(values) // GLANCE, present].astype(float)
        X = X[~np.isnan(X).any(axis=1)] / (np.nanmax(abs(X)) + TINY)
    if ample := len(X) > 2 * len(present):
        C = np.cov(X.T)
    R = correlations_of(C)
    rows, columns = pair_indices(len(R))
    same = np.flatnonzero(abs(to_pairs(R)) > TWINS)[:MOST_NAMED]
    if same.size and tables.samples[k] >= FEWEST_TWIN_ROWS:
        twins = [(names[columns[pair]], names[rows[pair]]) for pair in same]
        return f"Nodes {twins} are identical up to scale, or nearly so: drop one if it is a copy."
    if not ample and table.samples <= AMPLE * len(R):
        return None
    values, vectors = np.linalg.eigh(R)
    parts = vectors[:, 0] * np.sign(vectors[abs(vectors[:, 0]).argmax(), 0])
    weights = parts / np.sqrt(C.diagonal() + TINY)
    summed = weights > weights.max() / 2
    if not summed.all() and has_constant_sum(X[:, summed], np.zeros_like(summed)):
        return (
            f"Nodes {list(compress(names, summed))[:MOST_NAMED]}, and any like them, have a "
            "constant sum, as proportions do, which makes false edges. Fit them on their own."
        )
    rounding = ROUNDED * weights**2 @ _rounding_variances(X) if ample else 0
    noise = max(min(rounding, SLIGHT * np.median(values)), DEPENDENT)
    mixed_signs = parts.min() < -np.sqrt(max(values[0], DEPENDENT))  # One sign is a constant sum.
    if values[0] < noise and mixed_signs:
        return (
            f"Node {names[parts.argmax()]!r} is a linear combination of others, "
            "such as their total or mean. If it was computed from them, drop it."
        )
    return None


def _redundant_nodes(tables: Tables, cleaned: list[Cleaned]) -> Iterator[str]:
    found = [redundancy(tables, k, table) for k, table in enumerate(cleaned)]
    for text in filter(None, dict.fromkeys(found)):
        chosen = np.array([other == text for other in found])
        yield f"{text} This was seen in {named(tables, chosen)}."


def _delays(tables: Tables, cleaned: list[Cleaned]) -> Iterator[str]:
    chosen = np.array([bool(table.delayed) for table in cleaned])
    if chosen.any():
        leader, follower = (tables.nodes[i] for i in cleaned[chosen.argmax()].delayed)
        yield (
            f"Node {follower!r} follows node {leader!r} with a delay. Nodes of "
            f"{named(tables, chosen)} depend on each other more across rows than within them, so "
            "edges can be missed or get the wrong sign. Align the nodes in time, or average rows."
        )


def data_warnings(tables: Tables, cleaned: list[Cleaned]) -> list[str]:
    """Return what the user should check in the tables, whatever is then done with them."""
    return [
        *tables.notes,
        *_outliers(tables, cleaned),
        *_preparation(tables, cleaned),
        *_redundant_nodes(tables, cleaned),
        *_delays(tables, cleaned),
    ]
