"""What `infer` says besides graphs: how long it will take, and why not to trust them."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator

import numpy as np

from hji_support.covariance.cleaning import Cleaned
from hji_support.covariance.statistics import AMPLE
from hji_support.estimate import LIKELY
from hji_support.results.record import EDGE_THRESHOLD, kept_edges, seen_nodes, seen_pairs
from hji_support.results.result import Result
from hji_support.tables.alignment import Tables
from hji_support.tables.conversion import some
from hji_support.tables.quality import data_warnings, named
from hji_support.utils.exceptions import ConvergenceWarning, DataWarning
from hji_support.utils.linalg import to_pairs, unit_peak
from hji_support.utils.types import Array, Mask

SECONDS_PER_CUBE = 1.4e-7  # For each graph, times nodes³, and
SECONDS_PER_SQUARE = 4e-5  # times nodes², as measured on one core under a monotone filter.
LONGEST_SEARCH = 8  # Where the first round of starts fails, it takes about this many times as long.
PATIENCE = 60  # Seconds. A longer fit is announced.
SCARCE = 2  # For each node. With no more, faint edges are missed, whatever the probabilities say.
UNSURE = 0.85  # The F-score that the probabilities predict, below which a graph is in doubt.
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
    few = samples < AMPLE * nodes
    if result.probability is None:
        density = np.mean(to_pairs(result.graphs) > EDGE_THRESHOLD)
        unsure = few & ~white
        poor = float(settings["residual"]) > LARGE_RESIDUAL
    else:
        density = np.mean(to_pairs(result.probability) > LIKELY)
        expected = _expected_f_scores(result.probability * seen_pairs(result))
        unsure = ((samples <= SCARCE * nodes) | (expected < UNSURE)) & ~white
        rejected = settings["stationary_weight"] <= 0.5 and not settings["explained"]
        poor = rejected and settings["shift"] != "none" and not (unsure & few).all()

    if result.hidden_neighbours and not kept_edges(result, 0).any():
        yield "No edges were found: a hidden node, such as a common drive, explains all dependence."
        return
    if white.any():
        yield (
            f"No edges were found in {named(tables, white)}, where the signals look like white "
            f"noise: either the nodes are unrelated, or the samples are too few to show it, "
            f"so those edges count as unknown.{hint}"
        )
    if "fitted_apart" in settings:
        apart = np.isin(range(len(cleaned)), settings["fitted_apart"])
        yield (
            f"The others' model does not suit {named(tables, apart)}, so the two groups were "
            "fitted apart. Pass each group on its own to see its model and its warnings."
        )
    if (unsure & few).any():
        yield (
            f"There are too few samples in {named(tables, unsure & few)}, down to "
            f"{samples[unsure & few].min():.0f} independent ones for {nodes} nodes, so many edges "
            f"are in doubt. Add rows, or related tables.{hint}"
        )
    if nodes >= DENSE_NODES and density > DENSE:
        yield "Most pairs are joined, so no sparse graph was found. Treat the edges as guesses."
    elif poor:
        yield (
            "No sparse stationary model is favoured by the signals, so the edges show only which "
            "pairs depend on each other most directly. Read them in order of probability."
        )
    elif settings.get("stopped_short"):
        yield (
            "The stationary model is far from at least one table. Either it does not hold there, "
            "or its search stopped short. Trust only the edges that `resamples=` finds again."
        )
    elif (unsure & ~few).any():
        yield (
            f"Many edges of {named(tables, unsure & ~few)} are in doubt, since many pairs depend "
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
            f"The weights in {named(tables, many)} are so uneven that many likely edges are too "
            "faint to be listed or drawn. Pass threshold=0 to see them, or try another shift=."
        )


def collapse(graphs: Array, scale: str) -> tuple[str, ...]:
    """Say so if `solve` met its constraint on one node's degree, and left most nodes bare."""
    joined = (unit_peak(graphs) > EDGE_THRESHOLD).any(axis=2).sum(axis=1).min()
    if scale == "degrees" or 2 * joined > graphs.shape[1]:
        return ()
    return (
        f"A graph has collapsed onto {joined} of the {graphs.shape[1]} nodes, since only the first "
        "node must have an edge. Pass scale='degrees', or use infer.",
    )


def _contradicted(tables: Tables, pairs: Mask | None) -> Iterator[str]:
    """Name the known pairs that the data flatly contradict."""
    if pairs is not None and pairs.any():
        places = np.argwhere(np.triu(pairs.any(axis=0)))
        names = [(tables.nodes[i], tables.nodes[j]) for i, j in places]
        yield (
            f"The data of {named(tables, pairs.sum(axis=(1, 2)) > 0)} flatly contradict known= for "
            f"{some(names)}. It was obeyed, which can bend other edges: check it, or put NaN there."
        )


def warn(
    tables: Tables, cleaned: list[Cleaned], result: Result, contradicted: Mask | None
) -> tuple[str, ...]:
    """Warn the caller of `infer` of what to check and what not to trust, and return it all."""
    texts = [
        *data_warnings(tables, cleaned),
        *_contradicted(tables, contradicted),
        *_graphs(tables, cleaned, result),
        *_unlisted(tables, result),
    ]
    for text in texts:
        warnings.warn(text, DataWarning, stacklevel=3)
    if (unsettled := np.array([not table.converged for table in cleaned])).any():
        texts.append(
            f"The estimate of the covariance of {named(tables, unsettled)} did not converge, "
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
