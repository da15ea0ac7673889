"""A result in words: the summary that it prints as."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from hji_support.estimate import POSSIBLE
from hji_support.plotting.drawing import graph_label
from hji_support.results.record import (
    CHANGE_THRESHOLD,
    EDGE_THRESHOLD,
    Record,
    Settings,
    changed_pairs,
    hidden_label,
    kept_edges,
    kept_hidden_edges,
    seen_nodes,
    seen_pairs,
    shared_pairs,
    signed_graphs,
)
from hji_support.utils.types import Mask

MOST_SAMPLES = 1e12  # So many mean an exact covariance. Older files store this for infinity.
MOST_NAMES = 12  # In one list of the summary, which then still fits on a line or two.


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _listing(names: Sequence[Any], separator: str = ", ") -> str:
    shown = separator.join(map(str, names[:MOST_NAMES])) or "none"
    more = len(names) - MOST_NAMES
    return f"{shown} and {more} more" if more > 0 else shown


def _likeness_lines(kept: Mask, seen: Mask) -> list[str]:
    """Give the Dice coefficient of every two graphs' edges, among the pairs that both saw."""
    edges, pairs = (1.0 * masks.reshape(len(masks), -1) for masks in (kept, seen))
    sizes = edges @ pairs.T + pairs @ edges.T
    both = np.triu(sizes > 0, 1)
    shares = 2 * (edges @ edges.T)[both] / sizes[both]
    if not shares.size:
        return []
    ends = dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max()))
    return [f"Share of their edges that two graphs have in common: {' to '.join(ends)}"]


def _graph_lines(result: Record) -> list[str]:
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
        lines += _likeness_lines(kept, seen_pairs(result))
        lines.append(f"Pairs that very probably differ between the graphs: {changed or 'none'}")
        lines.append("Weights cannot be compared between graphs. `compare` tests their strengths.")
    return lines


def _hidden_lines(result: Record) -> list[str]:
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


def summary(result: Record) -> str:
    """Return the text that a `Result` prints as."""
    lines = [f"{_count(len(result.graphs), 'graph')} on {len(result.nodes)} nodes"]
    lines += _graph_lines(result)
    lines += _hidden_lines(result)
    lines += _model_lines(result.settings)
    lines += [f"Warning: {text}" for text in result.warnings]
    return "\n".join(lines)
