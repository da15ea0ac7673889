"""The figures that the chapters draw: true and recovered graphs, matrices, and sliders."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hji_support.plotting.drawing import Panel, draw_graphs, graph_label, panel_grid
from hji_support.plotting.layouts import map_layout, spring_layout
from hji_support.utils.libraries import plt
from hji_support.utils.linalg import unit_peak
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import comparable, hidden_mask, require

MOST_PAIRED = 6  # Each estimate stands beneath its truth up to this many, which fill a screen.
FRAME_DPI = 80  # A slider stores every frame in the notebook, so each must be small.


def graph_panels(titles: Sequence[str], weights: Array, unseen: Mask, rare: Mask) -> list[Panel]:
    """Sort each graph's edges into those of its `unseen` nodes, the `rare` ones, and the rest."""
    panels = []
    for title, graph, hidden in zip(titles, weights, unseen, strict=True):
        outside = (graph != 0) & (hidden | hidden[:, None])
        inside = (graph != 0) & ~outside
        kinds = {"edge": inside & ~rare, "not in all graphs": inside & rare, "hidden edge": outside}
        panels.append(Panel(title, graph, kinds, hidden))
    return panels


def _estimate_panels(true: Array, estimates: Array, hidden: Mask, threshold: float) -> list[Panel]:
    """Sort each estimate's pairs into true, false and missed edges."""
    observed = np.ix_(~hidden, ~hidden)
    panels = []
    for k, estimate in enumerate(estimates):
        truth = true[k % len(true)]
        comparable(truth[observed], estimate)
        real = (truth != 0) & ~hidden & ~hidden[:, None]
        weights = np.zeros_like(truth)
        weights[observed] = estimate
        kept = abs(weights) > threshold
        weights = np.where(kept, weights, abs(weights))  # A missed edge has no sign.
        kinds = {"edge": real & kept, "false": kept & ~real, "missed": real & ~kept}
        panels.append(Panel(f"Recovered {k}", weights, kinds, hidden))
    return panels


def plot_graphs(
    graphs: ArrayLike,
    estimate: ArrayLike | None = None,
    *,
    hidden: ArrayLike = (),
    titles: Sequence[Any] | None = None,
    names: Sequence[Any] | None = None,
    threshold: float = 0.1,
    mark_shared: bool = False,
    positions: Any = None,
) -> plt.Figure:
    """Return a figure of `graphs` on one layout, above an `estimate` of their observed part.

    Width shows an edge's weight against its graph's largest. `hidden` nodes are hollow
    squares. In the estimate, false edges are dashed red arcs, and missed ones black and
    dotted. One true graph may stand against several estimates. `titles` name the
    panels in reading order, and `names` the nodes. `threshold` is as in `edge_scores`.
    `mark_shared` tells the edges in all of `graphs` from the others. `positions` is as
    in `Result.plot`, keyed by `names` or else by number. It may leave out hidden nodes.
    """
    true = unit_peak(graphs)
    K, N, _ = true.shape
    unseen = hidden_mask(hidden, N)
    rare = (abs(true).min(axis=0) == 0) & mark_shared
    panels = graph_panels([graph_label(k) for k in range(K)], true, np.tile(unseen, (K, 1)), rare)
    if estimate is not None:
        panels += _estimate_panels(true, unit_peak(estimate), unseen, threshold)
    given = [] if titles is None else list(titles)
    require(len(given) <= len(panels), f"Give at most {len(panels)} titles, one for each panel.")
    for place, title in enumerate(given):
        panels[place] = panels[place]._replace(title=title)

    union = abs(true).max(axis=0)
    if positions is None:
        xy = spring_layout(union > 0)
    else:
        keys = list(range(N) if names is None else names)
        require(len(keys) == N, f"Give {N} names, one for each node, hidden ones included.")
        xy = map_layout(positions, keys, unseen, union)

    paired = len(panels) == 2 * K and K <= MOST_PAIRED and K > 1
    return draw_graphs(panels, xy, names, positions is not None, columns=K if paired else None)


def plot_matrices(matrices: Mapping[str, ArrayLike], *, rescale: bool = False) -> plt.Figure:
    """Return a figure of titled matrices on one colour scale: blue above zero, red below.

    `rescale` first divides each by its largest magnitude, to compare unlike units. NaN is blank.
    """
    require(matrices, "Pass at least one matrix, in a dict under its title.")
    arrays = [np.ma.masked_invalid(np.asarray(matrix, dtype=float)) for matrix in matrices.values()]
    if rescale:
        arrays = [matrix / (abs(matrix).max() or 1) for matrix in arrays]
    limit = max(abs(matrix).max() or 0 for matrix in arrays) or 1
    figure, axes = panel_grid(list(matrices))
    for ax, matrix in zip(axes, arrays, strict=True):
        image = ax.imshow(matrix, cmap="RdBu", vmin=-limit, vmax=limit)
        ax.set_axis_on()
        ax.locator_params(integer=True, nbins=4)
    figure.colorbar(image, ax=axes, shrink=0.75)
    return figure


def _data_address(figure: plt.Figure) -> str:
    """Close a figure, and return it as an address that holds the picture itself."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=FRAME_DPI)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def slider(draw: Callable[[Any], plt.Figure], values: Iterable[Any], label: str, alt: str) -> Any:
    """Return HTML that shows ``draw(value)`` under a slider, on a web page with no kernel.

    `label` names the value, and `alt` describes the figure for a screen reader.
    """
    from IPython.display import HTML

    values = list(values)
    require(values, "Give the slider at least one value.")
    captions = [html.escape(f"{label}: {value}") for value in values]
    frames: list[str] = []
    for value, caption in zip(values, captions, strict=True):
        image = f'<img alt="{html.escape(alt)} {caption}" src="{_data_address(draw(value))}">'
        frames.append(f"<div{' hidden' if frames else ''}><p>{caption}</p>{image}</div>")
    show = "[...this.nextSibling.children].forEach((f, i) => f.hidden = i != this.value)"
    say = "this.ariaValueText = this.nextSibling.children[this.value].firstChild.textContent"
    return HTML(
        f'<div class="hji-slider"><input type="range" value="0" oninput="{show}; {say}" '
        f'max="{len(frames) - 1}" aria-label="{html.escape(label)}" '
        f'aria-valuetext="{captions[0]}">'
        f"<div>{''.join(frames)}</div></div>"
    )
