"""The book's look: its colours, a grid of panels, and one panel drawn as a graph or a matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hji_support.plotting.fonts import lettering
from hji_support.plotting.layouts import name_offsets
from hji_support.utils.libraries import plt
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import require

#: The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLORS = {
    "blue": "#0072B2", "red": "#D55E00", "green": "#009E73", "orange": "#E69F00",
    "purple": "#CC79A7", "sky": "#56B4E9", "grey": "#777777", "black": "#000000",
}  # fmt: skip
INK = "#333333"
FAINT = "#BBBBBB"

# Sizes of panels are in inches, and those of lines, markers and letters in points.
PANEL = 3.0  # Three of these fill the width of a page.
NARROWEST = 4.5  # A figure needs this much for its legend.
LARGEST_PANEL = 6.0  # Two of these fill a screen.
LARGEST_FIGURE = 24.0  # A side, which many graphs share.
ROOMY_NODES = 20  # A standard panel holds this many names. Its area grows with any more,
ROOMY_LETTERS = 4  # and on a map, with names longer than this.
FLATTEST_MAP = 0.4  # Height over width. A flatter panel has no room for names.
MAP_SHARE = 0.75  # Of a panel's width or height. Its margins and title take the rest.
MARGIN = 0.025  # Of the nodes' extent, besides Matplotlib's own. The outermost names need it.
LETTER = (0.65, 1.15)  # The width and height of a typical one, against the font's size.
BOX_PAD = 0.3  # Between a name and its box, against the font's size.
DOT_ROOM = 8  # What a name leaves free for a node's dot.
LEGEND_ROOM = 0.3
LEGEND_ENTRY = 1.5  # The width of one, which decides how many go in a row.
ONE_ROW = 4  # Up to this many panels stand side by side.
THINNEST = 0.5  # The width of a faint edge, which still shows in print.
WIDENING = 1.5  # What the largest weight adds to it.
LONG_DASHES = (0, (5, 1.5))  # In line widths, and unlike the short dashes of a false edge.
BOW = 0.2  # An arc's height against its length. It clears the edges along a chain of nodes.
EDGE_POINTS = 21  # Along an edge: enough for a smooth arc, and for a name to find the line.
MINUS_SIZE = 7
LARGEST_MARK = 12  # On a cell of a matrix. A larger one would hide the cell's colour.
TITLE_SIZE = 11
NAME_SIZE = 8
SMALL_NAME = 6  # In a small panel, names shrink no further: it is the least that journals print.
SMALLEST_NAME = 5  # Any smaller cannot be read, so a crowded matrix names only some rows.
POINTS_PER_INCH = 72
MATRIX_SHARE = 0.8  # Of a panel's width. Its labels take the rest.


class Style(NamedTuple):
    """How a kind of edge is drawn. Colour is never the only cue."""

    color: str
    dashes: Any  # A line style of Matplotlib.
    width: float | None = None  # With None, it shows the edge's weight.
    marker: str | None = None  # What marks its cell in a matrix.
    least_mark: float = 0  # A mark that must be found at a glance may outgrow its cell.
    bow: float = 0  # An arc stays in view where a straight line would lie along others.


STYLES = {
    "edge": Style(COLORS["blue"], "-"),
    "hidden edge": Style(COLORS["grey"], "-."),
    "not in all graphs": Style(COLORS["green"], LONG_DASHES, marker="s"),
    "false": Style(COLORS["red"], "--", bow=BOW),
    "missed": Style(COLORS["black"], ":", width=1.2),
    "other edge": Style(FAINT, "-", width=0.8),
    "differs: present here": Style(COLORS["orange"], "-", width=2.5, marker="s", least_mark=8),
    "differs: absent here": Style(COLORS["black"], ":", width=1.5, marker="x", least_mark=6),
}


class Panel(NamedTuple):
    """One graph, ready to be drawn."""

    title: str
    weights: Array  # (N, N), against a largest of 1. A negative edge is below zero.
    kinds: Mapping[str, Mask]  # The pairs to draw in each of the `STYLES`.
    unseen: Mask  # (N,), the nodes that were not measured in this graph.

    @property
    def drawn(self) -> Mask:
        return np.logical_or.reduce(list(self.kinds.values()))


def graph_label(condition: Any) -> str:
    """Return a graph's name in figures and in text. A bare number becomes "Graph 0"."""
    numbered = isinstance(condition, int | np.integer) and not isinstance(condition, bool)
    return f"Graph {condition}" if numbered else str(condition)


def panel_width(wanted: float, n_panels: int) -> float:
    """Return the width nearest to the `wanted` one that so many panels can each have."""
    return max(min(wanted, LARGEST_PANEL, LARGEST_FIGURE / np.sqrt(n_panels)), PANEL)


def _map_size(xy: Array, names: Sequence[Any] | None, n_panels: int) -> dict[str, Any]:
    """Return the `width` and `height` of a panel that has a map's shape and room for its names."""
    letters = 0 if names is None else np.mean([len(str(name)) for name in names])
    crowding = len(xy) / ROOMY_NODES * max(letters / ROOMY_LETTERS, 1)
    side = panel_width(PANEL * np.sqrt(crowding), n_panels)
    across, up = np.ptp(xy, axis=0)
    stretch = np.sqrt(max(up / across, FLATTEST_MAP)) if across > up else 1
    return {"width": side / stretch, "height": side * stretch}


def fitted_grid(count: int, figure: Any) -> tuple[int, float]:
    """Return the columns that make so many panels largest in a user's figure, and their side."""
    from matplotlib.figure import FigureBase

    require(
        isinstance(figure, FigureBase) and not figure.axes,
        "Make figure= an empty Figure or SubFigure, such as plt.figure(figsize=(3.5, 4)).",
    )
    width, height = figure.bbox.size / figure.dpi - (0, LEGEND_ROOM)
    sides = [min(width / n, height / math.ceil(count / n)) for n in range(1, count + 1)]
    return int(np.argmax(sides)) + 1, max(sides)


def _inches(ax: plt.Axes) -> Array:
    """Return the width and the height of a panel."""
    rows, columns, *_ = ax.get_subplotspec().get_geometry()  # type: ignore[union-attr]
    return np.array(ax.figure.bbox.size) / ax.figure.dpi / (columns, rows)


def _zoom(ax: plt.Axes) -> float:
    """Return by how much marks and letters shrink in a small panel: less than the panel does."""
    return min(np.sqrt(np.sqrt(_inches(ax).prod()) / PANEL), 1)


def panel_grid(
    titles: Sequence[Any],
    *,
    columns: int | None = None,
    width: float = PANEL,
    height: float | None = None,
    figure: Any = None,
) -> tuple[plt.Figure, list[plt.Axes]]:
    """Return a figure, new unless one is given, and a titled, bare axes for each title."""
    count = len(titles)
    if figure is not None:
        columns, _ = fitted_grid(count, figure)
    elif columns is None:
        columns = count if count <= ONE_ROW else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (max(width * columns, NARROWEST), (height or width) * rows + LEGEND_ROOM)
    figure = figure or plt.figure(figsize=size)
    if figure.figure.get_layout_engine() is None:
        figure.figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[place]) for place in range(count)]
    for ax, title in zip(axes, map(str, titles), strict=True):
        ax.set_axis_off()
        ax.set_title(title, fontsize=TITLE_SIZE * _zoom(ax), **lettering(title))
    return figure, axes


def add_legend(figure: plt.Figure, handles: Mapping[str, Any]) -> None:
    """Put one legend under all panels, unless plain edges are all that there is."""
    if set(handles) <= {"edge"}:
        return
    width = figure.bbox.width / figure.dpi
    legend = figure.legend(
        handles.values(),
        handles,
        loc="outside lower center",
        ncols=max(int(width / LEGEND_ENTRY), 1),
        frameon=False,
        fontsize=SMALL_NAME + 1 if width < NARROWEST else None,
    )
    for text in legend.get_texts():
        text.update(lettering(text.get_text()))


def _pairs(mask: Mask) -> Any:
    return np.argwhere(np.triu(mask, 1))


def _minus_signs(ax: plt.Axes, places: Array, size: float) -> tuple[Any, Any]:
    """Put a minus sign on a white disc at each place. Return both, for the legend."""
    (discs,) = ax.plot(*places.T, "o", ms=size, mfc="white", mec=INK, mew=size / 16)
    (signs,) = ax.plot(*places.T, "_", ms=size * 0.6, color="black", mew=size / 6)
    return discs, signs


def _say_if_empty(ax: plt.Axes, panel: Panel) -> None:
    if not panel.drawn.any():
        text = "edges unknown" if panel.unseen.all() else "no edges"
        ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", color=COLORS["grey"])


def _paths(ends: Array, bow: float) -> Array:
    """Return (edges, points, 2) places along a parabola between each pair of `ends`."""
    start = ends[:, :1]
    along = ends[:, 1:] - start
    across = along[..., ::-1] * (-1, 1)
    t = np.linspace(0, 1, EDGE_POINTS)[:, None]
    return (1 - t) * start + t * ends[:, 1:] + 4 * t * (1 - t) * bow * across


def _draw_edges(ax: plt.Axes, panel: Panel, xy: Array) -> dict[str, Any]:
    """Draw a panel's edges between the places `xy`. Return the legend's entries."""
    from matplotlib.collections import LineCollection

    handles: dict[str, Any] = {}
    for kind, mask in panel.kinds.items():
        style = STYLES[kind]
        if len(ends := _pairs(mask)):
            widths = style.width or THINNEST + WIDENING * abs(panel.weights[*ends.T]).clip(max=1)
            paths = list(_paths(xy[ends], style.bow))
            look = {"color": style.color, "ls": style.dashes}
            ax.add_collection(LineCollection(paths, lw=widths * _zoom(ax), label=kind, **look))
            handles[kind] = plt.Line2D([], [], linewidth=style.width, **look)
    if len(ends := _pairs(panel.drawn & (panel.weights < 0))):
        handles["negative"] = _minus_signs(ax, xy[ends].mean(axis=1), size=MINUS_SIZE * _zoom(ax))
    _say_if_empty(ax, panel)
    return handles


def _beside_dots(ax: plt.Axes, xy: Array, names: Sequence[Any], size: float) -> Array:
    """Return each name's offset from its place on a map, in points."""
    room = MAP_SHARE * POINTS_PER_INCH * _inches(ax)
    per_point = (np.ptp(xy, axis=0) / room).max() or 1
    sizes = size * np.array([(len(str(name)), 1) for name in names]) * LETTER
    edges = [path.vertices for lines in ax.collections for path in lines.get_paths()]
    paths = np.array(edges).reshape(-1, EDGE_POINTS, 2) / per_point
    return name_offsets(xy[: len(names)] / per_point, sizes[: len(xy)], DOT_ROOM * _zoom(ax), paths)


def _draw_nodes(
    ax: plt.Axes, xy: Array, hidden: Mask, names: Sequence[Any] | None, on_map: bool
) -> dict[str, Any]:
    """Draw observed nodes as dots, and `hidden` ones as hollow squares. Return legend entries.

    A name stands in its node's place. `on_map`, it stands beside it, so the place stays in view.
    """
    handles = {}
    zoom = _zoom(ax)
    size = max(NAME_SIZE * zoom, SMALL_NAME)
    pad = BOX_PAD * zoom**2
    ax.plot(*xy[~hidden].T, "o", ms=6 * zoom, color=INK, mec="white")
    if hidden.any():
        (squares,) = ax.plot(*xy[hidden].T, "s", ms=9 * zoom, mfc="white", mec="black")
        handles["hidden node"] = squares
    names = [] if names is None else list(names)
    offsets = _beside_dots(ax, xy, names, size) if on_map and names else np.zeros_like(xy)
    for name, place, offset, unseen in zip(names, xy, offsets, hidden, strict=False):
        options: dict[str, Any] = lettering(str(name)) | {"ha": "center", "va": "center"}
        if on_map:
            options |= {"xytext": tuple(offset), "textcoords": "offset points"}
            options["bbox"] = {"fc": "white", "ec": "none", "alpha": 0.6, "pad": 0}
        elif unseen:
            options["bbox"] = {"fc": "white", "lw": 1.5 * zoom, "boxstyle": f"square,pad={pad}"}
        else:
            options["bbox"] = {"fc": "white", "lw": 0.4, "boxstyle": f"round,pad={pad}"}
        ax.annotate(str(name), tuple(place), fontsize=size, **options)
    margin = MARGIN * np.ptp(xy, axis=0)  # An equal aspect would eat into `ax.margins`.
    ax.update_datalim([xy.min(axis=0) - margin, xy.max(axis=0) + margin])
    if on_map:
        ax.set_aspect("equal", adjustable="datalim")
    return handles


def draw_graphs(
    panels: Sequence[Panel], xy: Array, names: Sequence[Any] | None, on_map: bool, **grid: Any
) -> plt.Figure:
    """Draw each panel as a graph on the places `xy`, in a `panel_grid` with these options."""
    if on_map:
        grid |= _map_size(xy, names, len(panels))
    figure, axes = panel_grid([panel.title for panel in panels], **grid)
    handles: dict[str, Any] = {}
    for ax, panel in zip(axes, panels, strict=True):
        handles |= _draw_edges(ax, panel, xy)
        handles |= _draw_nodes(ax, xy, panel.unseen, names, on_map)
    add_legend(figure, handles)
    return figure


def draw_matrix(
    ax: plt.Axes, panel: Panel, names: Sequence[Any], n_observed: int, width: float
) -> dict[str, Any]:
    """Draw a panel as a matrix in an axes `width` inches wide. Return the legend's entries."""
    ax.set_axis_on()
    ax.imshow(panel.weights * panel.drawn, cmap="RdBu", vmin=-1, vmax=1)
    cell = MATRIX_SHARE * width * POINTS_PER_INCH / len(names)
    mark = min(cell, LARGEST_MARK)

    handles: dict[str, Any] = {}
    for kind, mask in panel.kinds.items():
        style = STYLES[kind]
        if style.marker and mask.any():
            look: dict[str, Any] = {"marker": style.marker, "color": style.color, "mfc": "none"}
            size = max(mark, style.least_mark * _zoom(ax) ** 2)
            ax.plot(*np.argwhere(mask).T, ls="", ms=size, mew=size / 6, label=kind, **look)
            handles[kind] = plt.Line2D([], [], ls="", **look)
    if (negative := panel.drawn & (panel.weights < 0)).any():
        _minus_signs(ax, np.argwhere(negative).astype(float), size=0.8 * mark)
        handles["negative"] = _minus_signs(ax, np.empty((0, 2)), size=MINUS_SIZE)
    for node in np.flatnonzero(panel.unseen[:n_observed]):
        for stripe in (ax.axhspan, ax.axvspan):
            handles["not seen"] = stripe(node - 0.5, node + 0.5, color=FAINT, lw=0)
    if n_observed < len(names):
        border = STYLES["hidden edge"]
        for rule in (ax.axhline, ax.axvline):
            line = rule(n_observed - 0.5, color=border.color, ls=border.dashes, lw=THINNEST)
        handles["hidden nodes lie beyond"] = line

    stride = math.ceil(SMALLEST_NAME / cell)
    named = sorted(range(len(names) - 1, -1, -stride))  # From the end, where hidden nodes are.
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(named, [str(names[i]) for i in named])
        for label in axis.get_ticklabels():
            label.set(**lettering(label.get_text()))
            label.set_fontsize(min(NAME_SIZE, stride * cell))
    ax.tick_params(length=0)
    ax.tick_params("x", labelrotation=90)
    _say_if_empty(ax, panel)
    return handles
