"""The figures of a result: its graphs, their differences, and how well its model fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hji_support import drawing, layouts, reports
from hji_support.checks import Array, Mask, choose, require, unit_peak
from hji_support.drawing import COLORS, Panel
from hji_support.plots import graph_panels
from hji_support.reports import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_IN_GRAPH = 40  # Nodes. Beyond this a free layout is a hairball, and its names overlap.
MOST_NAMED_ON_MAP = 60  # Names beside their dots take less room than names in boxes.
ROOMY_NODES = 20  # A standard panel holds this many names. Its area grows with any more.
LARGEST_PANEL = 6.0  # Inches. Two of these fill a screen.
LARGEST_FIGURE = 24.0  # Inches a side, which many graphs share.
FLATTEST_MAP = 0.4  # Height over width. A flatter panel has no room for names.

BAND_SHARE = 0.95
BAND_DEVIATIONS = 1.96  # A normal variable stays this near its mean 95% of the time.
FISHER_LOSS = 3  # The variance of arctanh(r) is 1 / (M - 3).
MOST_VECTOR_POINTS = 5000  # More would make a PDF or SVG slow to open.


def _titles(result: Result) -> list[str]:
    return [reports.graph_label(condition) for condition in result.conditions]


def _signed_weights(result: Result, kept: Mask) -> Array:
    return unit_peak(result.graphs) * np.sign(reports.signed_graphs(result)) * kept


def _panel_width(n_panels: int, n_nodes: int) -> float:
    wanted = min(drawing.PANEL * np.sqrt(n_nodes / ROOMY_NODES), LARGEST_PANEL)
    return max(min(wanted, LARGEST_FIGURE / np.sqrt(n_panels)), drawing.PANEL)


def _free_layout(union: Array, hidden: Mask) -> Array:
    """Lay the graph out without any hidden node that drives most others, which would crush it."""
    common = hidden & (np.count_nonzero(union, axis=1) > (~hidden).sum() / 2)
    xy = np.full((len(union), 2), np.nan)
    xy[~common] = layouts.spring_layout(union[np.ix_(~common, ~common)] > 0)
    return layouts.among_neighbours(xy, union)


def _as_graphs(panels: list[Panel], names: Sequence[Any], hidden: Mask, positions: Any) -> Figure:
    union = np.max([abs(panel.weights) for panel in panels], axis=0)
    n = int((~hidden).sum())
    width = height = _panel_width(len(panels), len(names))
    on_map = positions is not None
    if on_map:
        xy = np.full((len(names), 2), np.nan)
        xy[:n] = layouts.given_layout(positions, names[:n], optional=hidden[:n])
        xy = layouts.among_neighbours(xy, union)
        across, up = np.ptp(xy, axis=0)
        if across > up:  # Keep the panel's area, and give it the map's shape.
            stretch = np.sqrt(max(up / across, FLATTEST_MAP))
            width /= stretch
            height *= stretch
    else:
        xy = _free_layout(union, hidden)
    named = n <= (MOST_NAMED_ON_MAP if on_map else MOST_IN_GRAPH)
    titles = [panel.title for panel in panels]
    figure, axes = drawing.panel_grid(titles, width=width, height=height)
    handles = {}
    for ax, panel in zip(axes, panels, strict=True):
        handles |= drawing.draw_edges(ax, panel, xy)
        handles |= drawing.draw_nodes(ax, xy, hidden, names if named else None, on_map)
    drawing.add_legend(figure, handles)
    return figure


def _as_matrices(panels: list[Panel], names: Sequence[Any], hidden: Mask) -> Figure:
    union = np.max([abs(panel.weights) for panel in panels], axis=0)
    n = int((~hidden).sum())
    order = np.r_[layouts.matrix_order(union[:n, :n]), np.flatnonzero(hidden)]
    cells = np.ix_(order, order)
    width = _panel_width(len(panels), len(names))
    figure, axes = drawing.panel_grid([panel.title for panel in panels], width=width)
    handles = {}
    for ax, panel in zip(axes, panels, strict=True):
        kinds = {kind: mask[cells] for kind, mask in panel.kinds.items()}
        ordered = Panel(panel.title, panel.weights[cells], kinds)
        handles |= drawing.draw_matrix(ax, ordered, [names[i] for i in order], n, width)
    figure.colorbar(axes[0].images[0], ax=axes, shrink=0.6, label="Weight against the largest")
    drawing.add_legend(figure, handles)
    return figure


def _draw(result: Result, panels: list[Panel], positions: Any, kind: str) -> Figure:
    """Draw panels over the result's nodes. Any further rows in them are hidden nodes."""
    choose("kind", kind, "auto", "graph", "matrix")
    require(kind != "matrix" or positions is None, "A matrix has no positions: use kind='graph'.")
    n = len(result.nodes)
    hidden = np.arange(len(panels[0].weights)) >= n
    names = [*result.nodes, *map(reports.hidden_label, range(hidden.sum()))]
    if kind == "matrix" or (kind == "auto" and positions is None and n > MOST_IN_GRAPH):
        return _as_matrices(panels, names, hidden)
    return _as_graphs(panels, names, hidden, positions)


def plot_result(result: Result, threshold: float, positions: Any, kind: str) -> Figure:
    """Return the figure of `Result.plot`."""
    observed = _signed_weights(result, reports.kept_edges(result, threshold))
    links = reports.kept_hidden_edges(result, threshold)
    K, H, n = links.shape
    weights = np.block([[observed, links.mT], [links, np.zeros((K, H, H))]])
    panels = graph_panels(_titles(result), weights, np.arange(n + H) >= n, shared=True)
    return _draw(result, panels, positions, kind)


def plot_differences(result: Result, threshold: float, positions: Any, kind: str) -> Figure:
    """Return the figure of `Result.plot_differences`."""
    changed = reports.changed_pairs(result, threshold)
    others = reports.kept_edges(result, reports.EDGE_THRESHOLD) & ~changed
    present = reports.kept_edges(result, 0) & changed  # A sure edge counts however faint it is.
    weights = _signed_weights(result, others | present)
    panels = []
    for k, title in enumerate(_titles(result)):
        kinds = {
            "other edge": others[k],
            "differs: present here": present[k],
            "differs: absent here": changed & ~present[k],
        }
        panels.append(Panel(title, weights[k], kinds))
    figure = _draw(result, panels, positions, kind)
    if not changed.any():
        figure.suptitle(f"No pair differs with a probability above {threshold:g}")
    return figure


def sampling_band(correlations: Array, samples: float) -> tuple[Array, Array]:
    """Return the limits between which 95% of sample correlations fall, by Fisher's z."""
    margin = np.tanh(BAND_DEVIATIONS / np.sqrt(max(samples - FISHER_LOSS, 1)))
    # This is tanh(arctanh(r) ± z), in a form that holds at r = ±1 too.
    low = (correlations - margin) / (1 - correlations * margin)
    high = (correlations + margin) / (1 + correlations * margin)
    return low, high


def _draw_fit(ax: Axes, measured: Array, fitted: Array, edges: Mask, samples: float) -> None:
    """Draw one graph's pairs over the band in which sampling alone would leave them."""
    grid = np.linspace(-1, 1, 201)
    band = f"{BAND_SHARE:.0%} sampling band"
    ax.fill_between(grid, *sampling_band(grid, samples), color=drawing.FAINT, lw=0, label=band)
    ax.plot(grid, grid, color=COLORS["grey"], lw=drawing.THINNEST)
    look: dict[str, Any] = {"ms": 3.5, "mew": 0.8, "rasterized": len(edges) > MOST_VECTOR_POINTS}
    ax.plot(fitted[~edges], measured[~edges], "x", color=COLORS["red"], label="other pair", **look)
    ax.plot(fitted[edges], measured[edges], "o", color=COLORS["blue"], label="edge", **look)
    if np.isfinite(samples):
        low, high = sampling_band(fitted, samples)
        inside = np.mean((low <= measured) & (measured <= high))
        ax.text(0.04, 0.96, f"{inside:.0%} of pairs in the band", transform=ax.transAxes, va="top")


def plot_fit(result: Result) -> Figure:
    """Return the figure of `Result.plot_fit`."""
    message = "This result holds no fitted correlations, as after `solve`. "
    require(result._correlations is not None, message + "Fit with `infer` and its defaults.")
    i, j = np.triu_indices(len(result.nodes), 1)
    measured, fitted = result._correlations[:, :, i, j]
    edges = reports.kept_edges(result, reports.EDGE_THRESHOLD)[:, i, j]
    samples = result.settings["effective_samples"]
    lowest = min(measured.min(), fitted.min(), 0)
    highest = max(measured.max(), fitted.max(), 0)
    margin = 0.1 * (highest - lowest or 1)
    limits = (lowest - margin, highest + margin)

    figure, axes = drawing.panel_grid(_titles(result), height=drawing.PANEL + drawing.LEGEND_ROOM)
    for k, ax in enumerate(axes):
        _draw_fit(ax, measured[k], fitted[k], edges[k], samples[k])
        ax.set_axis_on()
        ax.set(xlim=limits, ylim=limits, xlabel="The model's correlation")
        if ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel("Measured correlation")
    artists, labels = axes[0].get_legend_handles_labels()
    drawing.add_legend(figure, dict(zip(labels, artists, strict=True)))
    return figure
