"""Where each node goes: on the page, on the user's map, or along the side of a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hji_support.tables import labels
from hji_support.tables.conversion import as_table, some
from hji_support.utils.libraries import pd
from hji_support.utils.linalg import TINY
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import as_floats, require

LONGEST_SPRING = 4  # In edges. Capping distances keeps isolated nodes on the page.
CLEARANCE = 0.07  # Around a hidden node, as a share of the layout's extent: about one marker.
NAME_ROOM = 0.11  # Around a named node, likewise: about one short name in its box.
NUDGES = 30  # Rounds of pushing close nodes apart. A few dozen nodes settle in fewer.
RINGS = 4  # Free places are sought up to this many clearances from the ideal one.
SPOKES = 12  # Places tried on each ring, about a clearance apart on the second.
AXIS_NAMES = [("x", "y"), ("lon", "lat"), ("long", "lat"), ("longitude", "latitude")]
# Where a name may stand beside its dot, with the easiest to read first.
SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
NAME_ROUNDS = 3  # The first names are placed blind, so each gets to choose again.
EDGE_WIDTH = 0.5  # In points. Thin, as a name had better cover an edge than another name.


def spring_layout(joined: Mask) -> Array:
    """Return (N, 2) places whose distances follow those in the graph, after Kamada and Kawai."""
    import networkx as nx
    from scipy.sparse.csgraph import shortest_path

    nodes = nx.empty_graph(len(joined))
    if not joined.any():
        return np.array(list(nx.circular_layout(nodes).values()))
    lengths = joined.astype(float, order="C")  # SciPy fails on the order that a DataFrame has.
    hops = shortest_path(lengths, directed=False).clip(max=LONGEST_SPRING)
    distances = {i: dict(enumerate(row)) for i, row in enumerate(hops)}
    return np.array(list(nx.kamada_kawai_layout(nodes, dist=distances).values()))


def with_room_for_names(xy: Array, crowding: float) -> Array:
    """Push apart the nodes of a free layout that are so close that one name would hide another."""
    room = crowding * NAME_ROOM * np.ptp(xy, axis=0).max()
    for _ in range(NUDGES):
        apart = xy[:, None] - xy
        distance = np.linalg.norm(apart, axis=2, keepdims=True)
        overlap = (room - distance).clip(0)
        xy = xy + (apart / (distance + TINY) * overlap / 2).sum(axis=1)
    return xy


def _edges_covered(places: Array, size: Array, paths: Array) -> Array:
    """Return the area of the edges' `paths` that a name of this `size` covers at each place."""
    middles = (paths[:, 1:] + paths[:, :-1]).reshape(-1, 2) / 2
    lengths = np.linalg.norm(np.diff(paths, axis=1), axis=2).ravel()
    inside = (abs(places[:, None] - middles) < size / 2).all(axis=2)
    return EDGE_WIDTH * inside @ lengths


def name_offsets(dots: Array, sizes: Array, dot_size: float, paths: Array) -> Array:
    """Return the step from each dot to its name's centre, on the side where it covers least.

    `sizes` holds each name's width and height, and `paths` the (edges, points, 2) places along
    the edges, both in the units of `dots`.
    """
    n = len(dots)
    centres = np.vstack([dots, dots])  # Of the names, and then of the dots.
    boxes = np.vstack([np.zeros_like(sizes), np.full_like(sizes, dot_size)])
    choices = dots[:, None] + SIDES * (sizes[:, None] + dot_size) / 2
    on_edges = [_edges_covered(choices[node], sizes[node], paths) for node in range(n)]
    for node in list(range(n)) * NAME_ROUNDS:
        boxes[node] = 0  # A name is not in its own way.
        places = choices[node]
        overlap = (sizes[node] + boxes) / 2 - abs(places[:, None] - centres)
        covered = overlap.clip(0, np.minimum(sizes[node], boxes)).prod(axis=2).sum(axis=1)
        centres[node] = places[(covered + on_edges[node]).round().argmin()]
        boxes[node] = sizes[node]
    return centres[:n] - dots


def _coordinates(table: pd.DataFrame, names: Sequence[Any]) -> pd.Series:
    """Return each row's x and y, under the index or else under a column that holds the names."""
    spelled = set(map(str, names))
    if not spelled <= set(map(str, table.index)):
        holders = [column for column in table if spelled <= set(map(str, table[column]))]
        table = table.set_index(holders[0]) if holders else table
    columns = {str(column).lower(): column for column in table}
    axes = [[columns[x], columns[y]] for x, y in AXIS_NAMES if x in columns and y in columns]
    table = table[axes[0]] if axes else table
    message = f"positions has the columns {some(table)}: keep two, or call them x and y, and put "
    require(table.shape[1] == 2, message + "the nodes' names in the index.")
    return pd.Series(list(table.to_numpy()), table.index)


def _points(positions: Any, names: Sequence[Any], optional: Mask) -> dict[int, Any]:
    """Return whatever the user gave as each node's place, under the node's number."""
    if isinstance(positions, np.ndarray | list | tuple):
        message = f"Give positions by name, or as an array of shape ({len(names)}, 2)."
        require(len(positions) == len(names), message)
        return dict(enumerate(positions))
    if not isinstance(positions, Mapping | pd.Series):
        positions = _coordinates(as_table(positions, "positions"), list(compress(names, ~optional)))
    keys = list(positions.keys())
    given = ~optional | np.isin(list(map(str, names)), list(map(str, keys)))
    order = labels.places(keys, list(compress(names, given)), "positions", ordered=False)
    points = [point for _, point in positions.items()]
    return {int(i): points[place] for i, place in zip(np.flatnonzero(given), order, strict=True)}


def map_layout(positions: Any, names: Sequence[Any], optional: Mask, weights: Array) -> Array:
    """Return the user's places for `names`. `optional` or further nodes go among neighbours."""
    xy = np.full((len(weights), 2), np.nan)
    for i, given in _points(positions, names, optional).items():
        message = f"Give node {names[i]!r} two finite numbers, not {given!r}."
        point = as_floats(given, message)
        require(point.shape == (2,) and np.isfinite(point).all(), message)
        xy[i] = point
    return among_neighbours(xy, weights)


def among_neighbours(xy: Array, weights: Array) -> Array:
    """Put each node whose place is NaN amid its neighbours, but clear of every other node."""
    xy = xy.copy()
    known = np.isfinite(xy[:, 0])
    clearance = CLEARANCE * (np.ptp(xy[known], axis=0).max() or 1)
    angles = np.linspace(0, 2 * np.pi, SPOKES, endpoint=False)
    ring = np.c_[np.cos(angles), np.sin(angles)]
    offsets = np.vstack([step * clearance * ring for step in range(RINGS + 1)])  # Nearest first.
    for node in np.flatnonzero(~known):
        pulls = weights[node, known]
        places = np.average(xy[known], axis=0, weights=pulls if pulls.any() else None) + offsets
        room = np.linalg.norm(places[:, None] - xy[known], axis=2).min(axis=1)
        xy[node] = places[room.clip(max=clearance).argmax()]
        known[node] = True
    return xy


def matrix_order(weights: Array) -> NDArray[np.intp]:
    """Order the nodes so that clusters form blocks, and chains run along the diagonal."""
    from scipy.cluster import hierarchy

    if not weights.any():
        return np.arange(len(weights))
    step = weights / weights.max() + np.eye(len(weights))
    reach = step @ step  # Nodes are alike if they reach the same others within two steps.
    tree = hierarchy.linkage(reach, "average", metric="cosine", optimal_ordering=True)
    return hierarchy.leaves_list(tree)
