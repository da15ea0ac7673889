"""The figures of a result: its graphs, their differences, and how well its model fits."""

from __future__ import annotations

from typing import Any

import numpy as np

from hji_support.plotting import drawing, layouts
from hji_support.plotting.drawing import COLORS, Panel
from hji_support.plotting.plots import graph_panels
from hji_support.results import record
from hji_support.results.record import Record
from hji_support.utils.libraries import plt
from hji_support.utils.linalg import unit_peak
from hji_support.utils.types import Array, Mask, PlotKind
from hji_support.utils.validation import choose, require

MOST_IN_GRAPH = 40  # Nodes. Beyond this a free layout is a hairball, and its names overlap.
MOST_NAMED_ON_MAP = 60  # Names beside their dots take less room than names in boxes.
ROW_HEIGHT = 0.1  # Inches of a panel for each row of a matrix, in which its name can be read.
USUAL_SHARE = 0.25  # Only edges in this share of the graphs shape their common layout.

BAND_SHARE = 0.95
BAND_DEVIATIONS = 1.96  # A normal variable stays this near its mean 95% of the time.
FISHER_LOSS = 3  # The variance of arctanh(r) is 1 / (M - 3).
MOST_VECTOR_POINTS = 5000  # More would make a PDF or SVG slow to open.


def _titles(result: Record) -> list[str]:
    return [drawing.graph_label(condition) for condition in result.conditions]


def _signed_weights(result: Record, kept: Mask) -> Array:
    return unit_peak(result.graphs) * np.sign(record.signed_graphs(result)) * kept


def _whole_graphs(result: Record, threshold: float) -> Array:
    """Return the signed weights to draw, with the hidden nodes as the last rows and columns."""
    observed = _signed_weights(result, record.kept_edges(result, threshold))
    links = record.kept_hidden_edges(result, threshold)
    K, H, _ = links.shape
    return np.block([[observed, links.mT], [links, np.zeros((K, H, H))]])


def _skeleton(graphs: Array) -> Array:
    """Return the weights of the usual edges. The union of many graphs would have no shape."""
    drawn = max(graphs.any(axis=(1, 2)).sum(), 1)
    return abs(graphs).sum(axis=0) / drawn * ((graphs != 0).sum(axis=0) >= USUAL_SHARE * drawn)


def _free_layout(skeleton: Array, n: int) -> Array:
    """Lay the graph out without any hidden node that drives most others, which would crush it."""
    common = np.count_nonzero(skeleton, axis=1) > n / 2
    common[:n] = False
    xy = np.full((len(skeleton), 2), np.nan)
    xy[~common] = layouts.spring_layout(skeleton[np.ix_(~common, ~common)] > 0)
    return layouts.among_neighbours(xy, skeleton)


def _as_matrices(
    panels: list[Panel], names: list[Any], n: int, skeleton: Array, figure: Any
) -> plt.Figure:
    order = np.r_[layouts.matrix_order(skeleton[:n, :n]), np.arange(n, len(names))]
    cells = np.ix_(order, order)
    width = drawing.panel_width(len(names) * ROW_HEIGHT, len(panels))
    if figure is not None:
        width = drawing.MATRIX_SHARE * drawing.fitted_grid(len(panels), figure)[1]  # Less the bar.
    figure, axes = drawing.panel_grid([panel.title for panel in panels], width=width, figure=figure)
    handles: dict[str, Any] = {}
    for ax, panel in zip(axes, panels, strict=True):
        kinds = {kind: mask[cells] for kind, mask in panel.kinds.items()}
        ordered = Panel(panel.title, panel.weights[cells], kinds, panel.unseen[order])
        handles |= drawing.draw_matrix(ax, ordered, [names[i] for i in order], n, width)
    size = None if width >= drawing.PANEL else drawing.SMALL_NAME
    bar = figure.colorbar(axes[0].images[0], ax=axes, shrink=0.6)
    bar.set_label("Weight against the largest", size=size)
    bar.ax.tick_params(labelsize=size)
    drawing.add_legend(figure, handles)
    return figure


def _draw(
    result: Record,
    panels: list[Panel],
    skeleton: Array,
    positions: Any,
    kind: PlotKind,
    figure: Any,
) -> plt.Figure:
    """Draw panels over the result's nodes, arranged by `skeleton`. Further rows are hidden."""
    choose("kind", kind, "auto", "graph", "matrix")
    require(kind != "matrix" or positions is None, "A matrix has no positions: use kind='graph'.")
    n = len(result.nodes)
    shown = len(panels[0].weights)
    names = [*result.nodes, *map(record.hidden_label, range(shown - n))]
    on_map = positions is not None
    side = drawing.PANEL if figure is None else drawing.fitted_grid(len(panels), figure)[1]
    crowding = max(drawing.PANEL / side, 1)  # A small panel holds fewer names.
    named = n * crowding <= (MOST_NAMED_ON_MAP if on_map else MOST_IN_GRAPH)
    if kind == "matrix" or (kind == "auto" and not on_map and not named):
        return _as_matrices(panels, names, n, skeleton, figure)
    if on_map:
        xy = layouts.map_layout(positions, result.nodes, np.zeros(n, dtype=bool), skeleton)
    else:
        xy = _free_layout(skeleton, n)
        xy = layouts.with_room_for_names(xy, np.sqrt(crowding)) if named else xy
    width = drawing.panel_width(drawing.PANEL * np.sqrt(n / drawing.ROOMY_NODES), len(panels))
    return drawing.draw_graphs(
        panels, xy[:shown], names if named else None, on_map, width=width, figure=figure
    )


def plot_result(
    result: Record, threshold: float, positions: Any, kind: PlotKind, figure: Any
) -> plt.Figure:
    """Return the figure of `Result.plot`."""
    graphs = _whole_graphs(result, threshold)
    hidden = (0, graphs.shape[1] - len(result.nodes))  # The padding that adds the hidden nodes.
    rare = np.pad(~record.shared_pairs(result, record.kept_edges(result, threshold)), hidden)
    seen = np.pad(record.seen_nodes(result), [(0, 0), hidden])
    panels = graph_panels(_titles(result), graphs, ~seen, rare)
    return _draw(result, panels, _skeleton(graphs), positions, kind, figure)


def plot_differences(
    result: Record, threshold: float, positions: Any, kind: PlotKind, figure: Any
) -> plt.Figure:
    """Return the figure of `Result.plot_differences`."""
    changed = record.changed_pairs(result, threshold)
    others = record.kept_edges(result, record.EDGE_THRESHOLD) & ~changed
    present = record.kept_edges(result, 0) & changed  # A sure edge counts however faint it is.
    weights = _signed_weights(result, others | present)
    missing = record.seen_pairs(result) & changed & ~present
    unseen = ~record.seen_nodes(result)
    panels = []
    for k, title in enumerate(_titles(result)):
        kinds = {
            "other edge": others[k],
            "differs: present here": present[k],
            "differs: absent here": missing[k],
        }
        panels.append(Panel(title, weights[k], kinds, unseen[k]))
    skeleton = _skeleton(_whole_graphs(result, record.EDGE_THRESHOLD))  # As `plot` has it.
    figure = _draw(result, panels, skeleton, positions, kind, figure)
    if not changed.any():
        figure.suptitle(f"No pair differs with a probability above {threshold:g}", size="small")
    return figure


def sampling_band(correlations: Array, samples: float) -> tuple[Array, Array]:
    """Return the limits between which 95% of sample correlations fall, by Fisher's z."""
    margin = np.tanh(BAND_DEVIATIONS / np.sqrt(max(samples - FISHER_LOSS, 1)))
    # This is tanh(arctanh(r) ± z), in a form that holds at r = ±1 too.
    low = (correlations - margin) / (1 - correlations * margin)
    high = (correlations + margin) / (1 + correlations * margin)
    return low, high


def _draw_fit(ax: plt.Axes, measured: Array, fitted: Array, edges: Mask, samples: float) -> None:
    """Draw one graph's pairs over the band in which sampling alone would leave them."""
    grid = np.linspace(-1, 1, 201)
    band = f"{BAND_SHARE:.0%} sampling band"
    ax.fill_between(grid, *sampling_band(grid, samples), color=drawing.FAINT, lw=0, label=band)
    ax.plot(grid, grid, color=COLORS["grey"], lw=drawing.THINNEST)
    look: dict[str, Any] = {"ms": 3.5, "mew": 0.8, "rasterized": len(edges) > MOST_VECTOR_POINTS}
    ax.plot(fitted[~edges], measured[~edges], "x", color=COLORS["red"], label="other pair", **look)
    ax.plot(fitted[edges], measured[edges], "o", color=COLORS["blue"], label="edge", **look)
    if np.isfinite(samples) and len(edges):
        low, high = sampling_band(fitted, samples)
        inside = np.mean((low <= measured) & (measured <= high))
        ax.text(0.04, 0.96, f"{inside:.0%} of pairs in the band", transform=ax.transAxes, va="top")


def plot_fit(result: Record) -> plt.Figure:
    """Return the figure of `Result.plot_fit`."""
    if result._correlations is None:
        raise ValueError(
            "This result holds no fitted correlations, since no stationary model was fitted. "
            "Fit with `infer` and its defaults, which fits one unless hidden nodes explain all."
        )
    i, j = np.triu_indices(len(result.nodes), 1)
    measured, fitted = result._correlations[:, :, i, j]
    edges = record.kept_edges(result, record.EDGE_THRESHOLD)[:, i, j]
    seen = record.seen_pairs(result)[:, i, j]  # The rest were filled in, so they test nothing.
    samples = result.settings["effective_samples"]
    lowest = min(measured.min(), fitted.min(), 0)
    highest = max(measured.max(), fitted.max(), 0)
    margin = 0.1 * (highest - lowest or 1)
    limits = (lowest - margin, highest + margin)

    figure, axes = drawing.panel_grid(_titles(result), height=drawing.PANEL + drawing.LEGEND_ROOM)
    for k, ax in enumerate(axes):
        _draw_fit(ax, measured[k, seen[k]], fitted[k, seen[k]], edges[k, seen[k]], samples[k])
        ax.set_axis_on()
        ax.set(xlim=limits, ylim=limits, xlabel="The model's correlation")
        if ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel("Measured correlation")
    if result.settings.get("stationary_weight") == 0:
        figure.suptitle("This model was not used: the evidence is against it")
    artists, labels = axes[0].get_legend_handles_labels()
    drawing.add_legend(figure, dict(zip(labels, artists, strict=True)))
    return figure
