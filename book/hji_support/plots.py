"""Figures of graphs and matrices."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hji_support.checks import Array, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLORS = {
    "blue": "#0072B2", "red": "#D55E00", "green": "#009E73", "orange": "#E69F00",
    "purple": "#CC79A7", "sky": "#56B4E9", "grey": "#777777", "black": "#000000",
}  # fmt: skip


def unit_peak(graphs: ArrayLike) -> Array:
    """Return a stack in which each graph's largest entry is 1."""
    stack = np.array(graphs, dtype=float, ndmin=3)
    return stack / np.maximum(stack.max(axis=(1, 2), keepdims=True), 1e-300)


def comparable(truth: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array]:
    true, found = unit_peak(truth), unit_peak(estimate)
    message = f"Shapes {true.shape} and {found.shape} differ: apply observed_block."
    require(true.shape == found.shape, message)
    require(true.any(axis=(1, 2)).all(), "A true graph has no edge to score against.")
    return true, found


def _panels(titles: Sequence[Any], rows: int = 1) -> tuple[Figure, Any]:
    """Return a figure and its flat axes, three to a row unless `rows` is set."""
    import matplotlib.pyplot as plt

    rows = rows if rows > 1 or len(titles) <= 4 else -(-len(titles) // 3)
    columns = -(-len(titles) // rows)
    size = (max(3 * columns, 4.5), 3 * rows + 0.3)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax, title in zip(axes.flat, [*titles, *[""] * axes.size], strict=False):
        ax.set_axis_off()
        ax.set_title(str(title), fontsize=11, parse_math=False)
    return figure, axes.ravel()[: len(titles)]


def plot_graphs(
    graphs: ArrayLike,
    estimate: ArrayLike | None = None,
    *,
    hidden: ArrayLike = (),
    titles: Sequence[Any] | None = None,
    names: Sequence[Any] | None = None,
    threshold: float = 0.1,
    mark_shared: bool = False,
) -> Figure:
    """Draw `graphs` on one layout, and beneath them an `estimate` of their observed part.

    Width shows an edge's weight against its graph's largest. `hidden` nodes are hollow
    squares. In the estimate, false edges are red and dashed, and missed ones black and
    dotted. One true graph may stand against several estimates. `titles` name the
    panels in reading order, and `names` the nodes. `threshold` is as in `edge_scores`.
    `mark_shared` tells the edges in all of `graphs` from the others.
    """
    import networkx as nx
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    true = unit_peak(graphs)
    unseen = np.isin(np.arange(true.shape[1]), hidden)
    outside = unseen | unseen[:, None]
    rare = ~(true > 0).all(axis=0) & ~outside & mark_shared
    kinds = {"edge": ~outside & ~rare, "not in all graphs": rare, "hidden edge": outside}
    panels = [(S, {kind: mask & (S > 0) for kind, mask in kinds.items()}) for S in true]
    default = [f"Graph {k + 1}" for k in range(len(true))]
    for k, block in enumerate([] if estimate is None else unit_peak(estimate)):
        S = np.zeros(outside.shape)
        S[np.ix_(~unseen, ~unseen)] = comparable(true[0][np.ix_(~unseen, ~unseen)], block)[1][0]
        real, kept = (true[k % len(true)] > 0) & ~outside, S > threshold
        panels.append((S, {"edge": real & kept, "false": kept & ~real, "missed": real & ~kept}))
        default.append(f"Recovered {k + 1}")
    styles = {
        "edge": ("blue", "-"), "hidden edge": ("grey", "-."), "not in all graphs": ("orange", "--"),
        "false": ("red", "--"), "missed": ("black", ":"),
    }  # fmt: skip
    # Unjoined pairs get a long spring, which keeps isolated nodes on the page.
    lengths = np.where(true.max(axis=0) > 0, 1, 4.0) * (1 - np.eye(len(unseen)))
    xy = np.array(list(nx.kamada_kawai_layout(nx.from_numpy_array(lengths)).values()))
    paired = len(panels) == 2 * len(true) > 2
    figure, axes = _panels([*(titles or []), *default[len(titles or []) :]], 1 + paired)
    legend = {}
    for ax, (S, kinds) in zip(axes, panels, strict=True):
        for kind, mask in kinds.items():
            color, dashes = COLORS[styles[kind][0]], styles[kind][1]
            if len(ends := np.argwhere(np.triu(mask, 1))):
                widths = 1.2 if kind == "missed" else 0.5 + 1.5 * S[*ends.T]
                lines = LineCollection(list(xy[ends]), colors=color, ls=dashes, lw=widths)
                ax.add_collection(lines)
                legend[kind] = Line2D([], [], color=color, ls=dashes)
        ax.plot(*xy[~unseen].T, "o", ms=6, color="#333333", mec="white")
        if unseen.any():
            (legend["hidden node"],) = ax.plot(*xy[unseen].T, "s", ms=9, mfc="white", mec="k")
        for name, (x, y), out in zip([] if names is None else names, xy, unseen, strict=False):
            box = {"fc": "w", "lw": 1.5 if out else 0.4, "boxstyle": "square" if out else "round"}
            ax.text(x, y, str(name), ha="center", va="center", size=8, bbox=box, parse_math=False)
        ax.margins(0.1)
    if len(legend) > 1:
        options = {"ncols": 3 if len(axes) < 3 else 6, "frameon": False}
        figure.legend(legend.values(), legend, loc="outside lower center", **options)
    return figure


def plot_matrices(matrices: Mapping[str, ArrayLike], *, rescale: bool = False) -> Figure:
    """Draw titled matrices on one colour scale: blue above zero, red below.

    `rescale` first divides each by its largest magnitude, to compare unlike units.
    """
    arrays = [np.asarray(matrix, dtype=float) for matrix in matrices.values()]
    if rescale:
        arrays = [matrix / (abs(matrix).max() or 1) for matrix in arrays]
    limit = max(abs(matrix).max() for matrix in arrays) or 1
    figure, axes = _panels(list(matrices))
    for ax, matrix in zip(axes, arrays, strict=True):
        image = ax.imshow(matrix, cmap="RdBu", vmin=-limit, vmax=limit)
        ax.set_axis_on()
        ax.locator_params(integer=True, nbins=4)
    figure.colorbar(image, ax=axes, shrink=0.75)
    return figure


def slider(draw: Callable[[Any], Figure], values: Iterable[Any], label: str, alt: str) -> Any:
    """Show ``draw(value)`` under a slider that works on a web page with no kernel.

    `label` names the value, and `alt` describes the figure for a screen reader.
    """
    import matplotlib.pyplot as plt
    from IPython.display import HTML

    frames = ""
    for value in values:
        figure, png = draw(value), io.BytesIO()
        figure.savefig(png, format="png", dpi=80)
        plt.close(figure)
        caption = html.escape(f"{label}: {value}")
        source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
        frames += f"<div{' hidden' if frames else ''}><p>{caption}</p>"
        frames += f'<img alt="{html.escape(alt)} {caption}" src="{source}"></div>'
    show = "[...this.nextSibling.children].forEach((f, i) => f.hidden = i != this.value)"
    return HTML(
        f'<div class="hji-slider"><input type="range" value="0" oninput="{show}" '
        f'max="{frames.count("<img") - 1}" aria-label="{html.escape(label)}">'
        f"<div>{frames}</div></div>"
    )
