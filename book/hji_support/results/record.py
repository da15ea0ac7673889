"""What a fit found, as plain data, and which of it counts as an edge.

The summary, the figures and the fitted model all read a `Record`. `Result` joins them to it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hji_support.convex.problem import HiddenPenalty, Round, Scale
from hji_support.estimate import LIKELY
from hji_support.utils.linalg import outer, unit_peak
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import require

EDGE_THRESHOLD = 0.1  # The default of `Result.edges`, which the summary counts by.
CHANGE_THRESHOLD = 0.9  # The default of `Result.differences`, likewise.


class Settings(TypedDict, total=False):
    """The keys of `Result.settings`. No fit gives them all."""

    shift: str
    residual: str | float  # An option of `solve`, but a share of the dependence from `infer`.

    # What `solve` was given.
    alpha: ArrayLike
    beta: ArrayLike
    gamma: ArrayLike
    eta: ArrayLike
    mu: ArrayLike
    delta: float
    hidden: HiddenPenalty
    scale: Scale
    extensions: tuple[str, ...]  # Which of "penalty" and "constraints" it had.

    # What `infer` found.
    estimator: str
    filter: str
    gains: bool
    hidden_nodes: int
    hidden_kinds: tuple[str, ...]
    fit: float
    misfit: float
    explained: bool
    stationary_weight: float
    stopped_short: bool
    fitted_apart: tuple[int, ...]
    cleaning: tuple[str, ...]
    effective_samples: tuple[float, ...]
    absent: tuple[tuple[int, ...], ...]  # Read it through `seen_pairs`.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Record:
    """The fields of a `Result`, whose docstring describes them."""

    graphs: Array
    lifting: Array
    objective: float
    converged: bool
    history: tuple[Round, ...]
    settings: Settings
    nodes: tuple[Any, ...]
    conditions: tuple[Any, ...]
    hidden_scores: Array | None = None
    frequency: Array | None = None
    warnings: tuple[str, ...] = ()
    _state: Any = None  # The fields of ADMM's `State`, in a plain tuple that any release can open.
    signs: NDArray[Any] | None = None
    probability: Array | None = None
    hidden_edges: Array | None = None
    _change: Array | None = None  # (O, O) chance that a pair's edge differs between graphs.
    _correlations: Array | None = None  # (2, K, O, O) as measured, and as the model has them.
    _loadings: Array | None = None  # (K, H, O) signed correlations of hidden and observed nodes.
    _moments: tuple[Any, ...] | None = None  # The fields of each table's `Moments`.

    @property
    def hidden_neighbours(self) -> list[Any]:
        """The nodes whose `hidden_scores` exceed one half."""
        scores = () if self.hidden_scores is None else self.hidden_scores
        return [self.nodes[i] for i, score in enumerate(scores) if score > 0.5]


def hidden_label(index: int) -> str:
    """Return a found hidden node's name in figures and in text."""
    return f"H{index}"


def _check_threshold(threshold: float) -> None:
    share = isinstance(threshold, int | float | np.number) and threshold <= 1
    require(share, f"Make threshold a share from 0 to 1, not {threshold!r}.")


def signed_graphs(result: Record) -> Array:
    """Return the graphs with each negative edge below zero."""
    if result.signs is None:
        return result.graphs
    return np.where(result.signs < 0, -result.graphs, result.graphs)


def pairs_without(absent: Sequence[Sequence[int]], nodes: int) -> Mask:
    """Return which of the (K, O, O) pairs have neither end among their table's `absent` nodes."""
    return outer(np.array([~np.isin(range(nodes), lacking) for lacking in absent])).astype(bool)


def seen_pairs(result: Record) -> Mask:
    """Return which of the (K, O, O) pairs were measured. Every table and figure asks this."""
    K, n, _ = result.graphs.shape
    return pairs_without(result.settings.get("absent", [()] * K), n)


def seen_nodes(result: Record) -> Mask:
    """Return which of the (K, O) nodes were measured. A condition may have none."""
    return seen_pairs(result).diagonal(axis1=1, axis2=2)


def kept_edges(result: Record, threshold: float) -> Mask:
    """Return which of the (K, O, O) pairs are listed and drawn as edges."""
    _check_threshold(threshold)
    kept = (unit_peak(result.graphs) > threshold) & seen_pairs(result)
    return kept if result.probability is None else kept & (result.probability > LIKELY)


def shared_pairs(result: Record, kept: Mask) -> Mask:
    """Return which of the (O, O) pairs are `kept` in every graph that saw them."""
    return np.asarray((kept | ~seen_pairs(result)).all(axis=0))


def kept_hidden_edges(result: Record, threshold: float) -> Array:
    """Return (K, H, O) weights against each graph's largest, and 0 where not above `threshold`."""
    K, n, _ = result.graphs.shape
    if result.hidden_edges is None:
        return np.zeros((K, 0, n))
    peaks = result.graphs.max(axis=(1, 2), keepdims=True)
    weights = result.hidden_edges / np.where(peaks > 0, peaks, 1)
    return np.where(weights > threshold, weights, 0)


def change_probability(result: Record) -> Array:
    """Return the (O, O) chance that a pair's edge is absent or reversed in some graph."""
    if result._change is None:
        raise ValueError(
            "This result holds no probabilities of a difference, as after `solve`. "
            "Fit with `infer` and its defaults, or compare the `kind` column of `edges()`."
        )
    return result._change


def changed_pairs(result: Record, threshold: float) -> Mask:
    """Return which of the (O, O) pairs probably are an edge in some graphs and not in others."""
    _check_threshold(threshold)
    return change_probability(result) > threshold
