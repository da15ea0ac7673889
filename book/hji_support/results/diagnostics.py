"""What `infer` says besides graphs: how long it will take, and why not to trust them.

Each cause gets one warning, which names the tables that it concerns.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from itertools import compress

import numpy as np

from hji_support.covariance.cleaning import Cleaned, has_constant_sum
from hji_support.covariance.prewhitening import GLANCE
from hji_support.results.result import Result
from hji_support.results.summary import EDGE_THRESHOLD, LIKELY, kept_edges, seen_nodes, seen_pairs
from hji_support.tables.alignment import Tables
from hji_support.utils.exceptions import ConvergenceWarning, DataWarning
from hji_support.utils.linalg import TINY, correlations_of, pair_indices, to_pairs
from hji_support.utils.types import Array, Mask

SECONDS_PER_CUBE = 1.4e-7  # For each graph, times nodes³, and
SECONDS_PER_SQUARE = 4e-5  # times nodes², as measured on one core under a monotone filter.
LONGEST_SEARCH = 8  # Where the first round of starts fails, it takes about this many times as long.
PATIENCE = 60  # Seconds. A longer fit is announced.
MOST_NAMED = 5  # Tables, outliers or twins in one warning.
BEYOND_TAILS = 15.0  # Standard deviations. Under heavy tails, a nearer value is no news.
TWINS = 1 - 1e-5  # A correlation that only a copy's rounding keeps from 1.
DEPENDENT = 1e-10  # An eigenvalue that only rounding keeps from 0.
FEW_SAMPLES = 5  # For each node. With more, a want of samples is not what leaves edges in doubt.
SCARCE = 2  # For each node. With no more, faint edges are missed, whatever the probabilities say.
UNSURE = 0.85  # The F-score that the probabilities predict, below which a graph is in doubt.
POOR_FIT = 0.8  # The share of the dependence below which a stationary model is in doubt.
MANY_UNLISTED = 0.2  # Of the likely edges. Losing so many costs a tenth of the F-score.
LARGE_RESIDUAL = 0.08  # Of a convex fit. Stationary signals with a few hidden nodes stay below.
DENSE = 0.5  # The share of pairs above which a graph is no longer sparse,
DENSE_NODES = 8  # if it has at least so many nodes.


def _duration(seconds: float) -> str:
    for unit, length in [("hours", 3600), ("minutes", 60)]:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"


def announce(tables: Tables, fits: int) -> None:
    """Say at once if so many fits to these tables will take minutes."""
    nodes = len(tables.nodes)
    each = SECONDS_PER_CUBE * nodes**3 + SECONDS_PER_SQUARE * nodes**2
    seconds = fits * len(tables.conditions) * each
    if seconds > PATIENCE:
        message = f"infer: {nodes} nodes may take about {_duration(seconds)}, "
        message += f"or {_duration(LONGEST_SEARCH * seconds)} if the first models do not fit."
        print(message, file=sys.stderr, flush=True)


def _named(tables: Tables, chosen: Mask) -> str:
    """Return "table 'a'", or "tables 'a', 'b'"."""
    names = [repr(tables.conditions[k]) for k in np.flatnonzero(chosen)]
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return f"table{'s' * (len(names) > 1)} {', '.join(names[:MOST_NAMED])}{more}"


def outlier_notes(tables: Tables, cleaned: list[Cleaned]) -> Iterator[str]:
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
            yield f"The rows of {_named(tables, chosen)} {text}"


def _redundancy(tables: Tables, k: int, table: Cleaned) -> str | None:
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
    if same.size and tables.samples[k] > FEW_SAMPLES:
        twins = [(names[columns[pair]], names[rows[pair]]) for pair in same]
        return f"Nodes {twins} are identical up to scale, or nearly so: drop one if it is a copy."
    if not ample and table.samples <= FEW_SAMPLES * len(R):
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
    if values[0] < DEPENDENT and parts.min() < -np.sqrt(DEPENDENT):  # One sign is a constant sum.
        return (
            f"Node {names[parts.argmax()]!r} is a linear combination of others, "
            "such as their total. If it was computed from them, drop it."
        )
    return None


def _redundant_nodes(tables: Tables, cleaned: list[Cleaned]) -> Iterator[str]:
    found = [_redundancy(tables, k, table) for k, table in enumerate(cleaned)]
    for text in filter(None, dict.fromkeys(found)):
        chosen = np.array([other == text for other in found])
        yield f"{text} This was seen in {_named(tables, chosen)}."


def _expected_f_scores(probability: Array) -> Array:
    """Return the F-score that each graph should reach, if its probabilities are right."""
    likely = probability > LIKELY
    hits = (probability * likely).sum(axis=(1, 2))
    return 2 * hits / (likely + probability).sum(axis=(1, 2)).clip(1)


def _graphs(tables: Tables, cleaned: list[Cleaned], result: Result) -> Iterator[str]:
    """Yield what is wrong with the graphs, each fault under its likeliest cause."""
    nodes = len(tables.nodes)
    settings = result.settings
    samples = np.array([table.samples for table in cleaned])
    hint = " Is it transposed? Rows are samples." if tables.samples.min() <= nodes else ""
    white = seen_nodes(result).sum(axis=1) == 0
    few = samples < FEW_SAMPLES * nodes
    if result.probability is None:
        density = np.mean(to_pairs(result.graphs) > EDGE_THRESHOLD)
        unsure = few & ~white
        poor = float(settings["residual"]) > LARGE_RESIDUAL
    else:
        density = np.mean(to_pairs(result.probability) > LIKELY)
        expected = _expected_f_scores(result.probability * seen_pairs(result))
        unsure = ((samples <= SCARCE * nodes) | (expected < UNSURE)) & ~white
        doubtful = settings["fit"] < POOR_FIT or bool((unsure & ~few).any())
        rejected = settings["stationary_weight"] == 0 or (doubtful and not settings["explained"])
        poor = rejected and settings["shift"] != "none" and not (unsure & few).all()

    if result.hidden_neighbours and not kept_edges(result, 0).any():
        yield "No edges were found: a hidden node, such as a common drive, explains all dependence."
        return
    if white.any():
        yield (
            f"No edges were found in {_named(tables, white)}, where the signals look like white "
            f"noise: either the nodes are unrelated, or the samples are too few to show it, "
            f"so those edges count as unknown.{hint}"
        )
    if (unsure & few).any():
        yield (
            f"There are too few samples in {_named(tables, unsure & few)}, down to "
            f"{samples[unsure & few].min():.0f} independent ones for {nodes} nodes, so many edges "
            f"are in doubt. Add rows, or related tables.{hint}"
        )
    if nodes >= DENSE_NODES and density > DENSE:
        yield "Most pairs are joined, so no sparse graph was found. Treat the edges as guesses."
    elif poor:
        yield (
            "No sparse stationary model fits the signals, so the edges show only which pairs "
            "depend on each other most directly. Read them in order of probability."
        )
    elif settings.get("stopped_short"):
        yield (
            "The search for a stationary model may have stopped short, so a slight change of "
            "the data could change the graphs. Trust only the edges that `resamples=` finds again."
        )
    elif (unsure & ~few).any():
        yield (
            f"Many edges of {_named(tables, unsure & ~few)} are in doubt, since many pairs depend "
            "on each other only faintly. Read them in order of probability."
        )


def _unlisted(tables: Tables, result: Result) -> Iterator[str]:
    """Yield a warning if a few heavy edges push many likely ones under the default threshold."""
    if result.probability is None:
        return
    likely = result.probability * seen_pairs(result) > LIKELY
    faint = likely & ~kept_edges(result, EDGE_THRESHOLD)
    many = faint.sum(axis=(1, 2)) > MANY_UNLISTED * likely.sum(axis=(1, 2))
    if many.any():
        yield (
            f"The weights in {_named(tables, many)} are so uneven that many likely edges are too "
            "faint to be listed or drawn. Pass threshold=0 to see them, or try another shift=."
        )


def warn(tables: Tables, cleaned: list[Cleaned], result: Result) -> tuple[str, ...]:
    """Warn the caller of `infer` of what to check and what not to trust, and return it all."""
    texts = [
        *tables.notes,
        *outlier_notes(tables, cleaned),
        *_preparation(tables, cleaned),
        *_redundant_nodes(tables, cleaned),
        *_graphs(tables, cleaned, result),
        *_unlisted(tables, result),
    ]
    for text in texts:
        warnings.warn(text, DataWarning, stacklevel=3)
    if (unsettled := np.array([not table.converged for table in cleaned])).any():
        texts.append(
            f"The estimate of the covariance of {_named(tables, unsettled)} did not converge, "
            "since too much is missing. Drop the nodes that miss most."
        )
        warnings.warn(texts[-1], ConvergenceWarning, stacklevel=3)
    if not result.converged and not result.warnings:  # `solve` has warned for itself.
        texts.append(
            f"The fit did not settle: its edges still move by {result.history[-1].gap:.0%} a step. "
            "Trust only those that `resamples=` finds again."
        )
        warnings.warn(texts[-1], ConvergenceWarning, stacklevel=3)
    return (*texts, *result.warnings)
