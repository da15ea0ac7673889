"""A result in tables and in words: which edges count, what differs, and the summary."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from hji_support.plotting.drawing import graph_label
from hji_support.utils.linalg import outer, unit_peak
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import require

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

    from hji_support.results.result import Result, Settings

EDGE_THRESHOLD = 0.1  # The default of `Result.edges`, which the summary counts by.
CHANGE_THRESHOLD = 0.9  # The default of `Result.differences`, likewise.
LIKELY = 0.5  # An edge is reported only if it is more likely there than not.
POSSIBLE = "possible "  # Leads the kind of a hidden node that edges could imitate.
NEGLIGIBLE = 1e-6  # An absent edge's posterior mean is never quite 0, but below this it shows as 0.
MOST_SAMPLES = 1e12  # So many mean an exact covariance. Older files store this for infinity.
MOST_NAMES = 12  # In one list of the summary, which then still fits on a line or two.


def hidden_label(index: int) -> str:
    """Return a found hidden node's name in figures and in text."""
    return f"H{index}"


def _check_threshold(threshold: float) -> None:
    share = isinstance(threshold, int | float | np.number) and threshold <= 1
    require(share, f"Make threshold a share from 0 to 1, not {threshold!r}.")


def signed_graphs(result: Result) -> Array:
    """Return the graphs with each negative edge below zero."""
    if result.signs is None:
        return result.graphs
    return np.where(result.signs < 0, -result.graphs, result.graphs)


def pairs_without(absent: Sequence[Sequence[int]], nodes: int) -> Mask:
    """Return which of the (K, O, O) pairs have neither end among their table's `absent` nodes."""
    return outer(np.array([~np.isin(range(nodes), lacking) for lacking in absent])).astype(bool)


def seen_pairs(result: Result) -> Mask:
    """Return which of the (K, O, O) pairs were measured. Every table and figure asks this."""
    K, n, _ = result.graphs.shape
    return pairs_without(result.settings.get("absent", [()] * K), n)


def seen_nodes(result: Result) -> Mask:
    """Return which of the (K, O) nodes were measured. A condition may have none."""
    return seen_pairs(result).diagonal(axis1=1, axis2=2)


def kept_edges(result: Result, threshold: float) -> Mask:
    """Return which of the (K, O, O) pairs are listed and drawn as edges."""
    _check_threshold(threshold)
    kept = (unit_peak(result.graphs) > threshold) & seen_pairs(result)
    return kept if result.probability is None else kept & (result.probability > LIKELY)


def shared_pairs(result: Result, kept: Mask) -> Mask:
    """Return which of the (O, O) pairs are `kept` in every graph that saw them."""
    return np.asarray((kept | ~seen_pairs(result)).all(axis=0))


def kept_hidden_edges(result: Result, threshold: float) -> Array:
    """Return (K, H, O) weights against each graph's largest, and 0 where not above `threshold`."""
    K, n, _ = result.graphs.shape
    if result.hidden_edges is None:
        return np.zeros((K, 0, n))
    peaks = result.graphs.max(axis=(1, 2), keepdims=True)
    weights = result.hidden_edges / np.where(peaks > 0, peaks, 1)
    return np.where(weights > threshold, weights, 0)


def _change(result: Result) -> Array:
    if result._change is None:
        raise ValueError(
            "This result holds no probabilities of a difference, as after `solve`. "
            "Fit with `infer` and its defaults, or compare the `kind` column of `edges()`."
        )
    return result._change


def changed_pairs(result: Result, threshold: float) -> Mask:
    """Return which of the (O, O) pairs probably are an edge in some graphs and not in others."""
    _check_threshold(threshold)
    return _change(result) > threshold


def _pick(names: Sequence[Any], places: Any) -> Any:
    """Return the names at `places` as a column, with their own types even if those are mixed."""
    import pandas as pd

    mixed = len({type(name) for name in names}) > 1
    return pd.Series(names, dtype=object if mixed else None).to_numpy()[places]


def edge_table(result: Result, threshold: float) -> pd.DataFrame:
    """Return the table of `Result.edges`."""
    import pandas as pd

    kept = np.triu(kept_edges(result, threshold), 1)
    k, i, j = np.nonzero(kept)
    count = kept.sum(axis=0)[i, j]
    shared = shared_pairs(result, kept)[i, j]
    columns = {
        "condition": _pick(result.conditions, k),
        "source": _pick(result.nodes, i),
        "target": _pick(result.nodes, j),
        "weight": result.graphs[k, i, j],
        "kind": np.select([shared, count == 1], ["shared", "particular"], "partial"),
        "sign": np.where(signed_graphs(result)[k, i, j] < 0, -1, 1),
    }
    if result.probability is not None:
        columns["probability"] = result.probability[k, i, j]
    if result.frequency is not None:
        columns["frequency"] = result.frequency[k, i, j]
    return pd.DataFrame(columns)


def networkx_graphs(result: Result, threshold: float) -> dict[Any, nx.Graph]:
    """Return the graphs of `Result.to_networkx`."""
    import networkx as nx

    graphs = {
        name: nx.empty_graph(compress(result.nodes, seen | ~seen.any()))
        for name, seen in zip(result.conditions, seen_nodes(result), strict=True)
    }
    for row in edge_table(result, threshold).to_dict("records"):
        graphs[row.pop("condition")].add_edge(row.pop("source"), row.pop("target"), **row)
    return graphs


def difference_table(result: Result, threshold: float) -> pd.DataFrame:
    """Return the table of `Result.differences`."""
    import pandas as pd

    i, j = np.nonzero(np.triu(changed_pairs(result, threshold), 1))
    columns = {
        "source": _pick(result.nodes, i),
        "target": _pick(result.nodes, j),
        "probability": _change(result)[i, j],
    }
    names = [str(condition) for condition in result.conditions]
    if len(set(names)) < len(names):  # Such as 1 and "1".
        names = [repr(condition) for condition in result.conditions]
    weights = np.where(seen_pairs(result), signed_graphs(result), np.nan)
    for name, graph in zip(names, weights, strict=True):
        columns[f"weight_{name}"] = np.where(abs(graph[i, j]) < NEGLIGIBLE, 0, graph[i, j])
    table = pd.DataFrame(columns)
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _listing(names: Sequence[Any], separator: str = ", ") -> str:
    shown = separator.join(map(str, names[:MOST_NAMES])) or "none"
    more = len(names) - MOST_NAMES
    return f"{shown} and {more} more" if more > 0 else shown


def _graph_lines(result: Result) -> list[str]:
    """Count each graph's edges, and the pairs that differ between graphs."""
    kept = np.triu(kept_edges(result, EDGE_THRESHOLD), 1)
    count = kept.sum(axis=0)
    shared = shared_pairs(result, kept)
    several = len(kept) > 1
    lines = []
    labels = [graph_label(condition) for condition in result.conditions]
    seen = seen_nodes(result)
    for label, edges, graph, nodes in zip(labels, kept, signed_graphs(result), seen, strict=True):
        line = f"  {label}: {_count(edges.sum(), 'edge') if nodes.any() else 'edges unknown'}"
        if negative := (graph[edges] < 0).sum():
            line += f" ({negative} negative)"
        if several and edges.any():
            line += f", {shared[edges].sum()} shared by all"
            line += f", {((count == 1) & ~shared)[edges].sum()} particular to it"
        lines.append(line)
    for label, nodes in zip(labels, seen, strict=True):
        if nodes.any() and not nodes.all():
            names = _listing(list(compress(result.nodes, ~nodes)))
            lines.append(f"Hidden in {label}, with edges unknown there: {names}")
    if several and result._change is not None:
        changed = np.triu(changed_pairs(result, CHANGE_THRESHOLD), 1).sum()
        lines.append(f"Pairs that very probably differ between the graphs: {changed or 'none'}")
        lines.append("Weights cannot be compared between graphs. `compare` tests their strengths.")
    return lines


def _hidden_lines(result: Result) -> list[str]:
    """Say where each hidden node acts or, if none was fitted, which nodes neighbour any."""
    links = kept_hidden_edges(result, EDGE_THRESHOLD)
    if count := links.shape[1]:
        lines = [f"Hidden nodes found: {count}"]
        for index, kind in enumerate(result.settings.get("hidden_kinds", ["hub"] * count)):
            nodes = _listing(list(compress(result.nodes, links[:, index].max(axis=0) > 0)))
            acts = links[:, index].max(axis=1) > 0
            where = _listing([graph_label(name) for name in compress(result.conditions, acts)])
            line = f"  {hidden_label(index)}, a {kind} "
            line += "in every graph" if acts.all() else f"in {where}"
            lines.append(f"{line}: {'drives' if kind.endswith('driver') else 'joined to'} {nodes}")
            if kind.startswith(POSSIBLE):
                lines.append("    Edges among those nodes could imitate it, so they are in doubt.")
        return lines
    if result.hidden_neighbours:
        return [f"Nodes that seem to neighbour a hidden one: {_listing(result.hidden_neighbours)}"]
    sought = result.hidden_edges is not None or result.hidden_scores is not None
    return ["Hidden nodes found: none"] if sought else []


def _stationary_lines(settings: Settings) -> list[str]:
    """Name the stationary model that `infer` fitted, and say how well it fits."""
    lines = [f"Shift operator: {settings['shift']}"] if "shift" in settings else []
    if "filter" in settings:
        lines.append(f"Filter: {settings['filter']}")
    if settings.get("explained"):
        return [*lines, "This stationary model explains the signals to within sampling noise."]
    return [*lines, "This stationary model leaves more than sampling noise, so it is approximate."]


def _model_lines(settings: Settings) -> list[str]:
    """Give the weights that `solve` was given, or the model that `infer` chose and its fit."""
    if "estimator" not in settings:
        shown = dict(settings)
        if np.ndim(settings.get("alpha", 0)) > 1:
            shown["alpha"] = "one for each pair"
        return ["Settings: " + ", ".join(f"{name}={value}" for name, value in shown.items())]
    weight = settings.get("stationary_weight", 1)
    lines = _stationary_lines(settings) if weight and settings.get("shift") != "none" else []
    if weight == 0:
        lines.append("No stationary model was used. An edge is a strong, direct correlation.")
    elif weight < 1:
        lines.append(f"It has a weight of {weight:.0%}. Direct correlations have the rest.")
    if "effective_samples" in settings:
        samples = settings["effective_samples"]
        counts = [f"{M:,.0f}" if M < MOST_SAMPLES else "exact" for M in samples]
        lines.append(f"Independent samples that each table is worth: {_listing(counts, '; ')}")
    return lines


def summary(result: Result) -> str:
    """Return the text that a `Result` prints as."""
    lines = [f"{_count(len(result.graphs), 'graph')} on {len(result.nodes)} nodes"]
    lines += _graph_lines(result)
    lines += _hidden_lines(result)
    lines += _model_lines(result.settings)
    lines += [f"Warning: {text}" for text in result.warnings]
    return "\n".join(lines)
