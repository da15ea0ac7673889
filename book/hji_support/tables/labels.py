"""Matching whatever carries labels to the nodes and the conditions, by one rule: `places`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hji_support.tables.conversion import as_table, is_a, is_flat, is_numbered, some
from hji_support.utils.libraries import pd
from hji_support.utils.types import Array
from hji_support.utils.validation import ASYMMETRY, as_floats, require


def places(
    labels: Iterable[Any], wanted: Sequence[Any], name: str, ordered: bool = True
) -> list[int]:
    """Return where each `wanted` name stands among the `labels` of the argument `name`.

    Names match by value, or else by spelling, since a file gives numbers as text. Failing that,
    `ordered` labels are taken in their order, if either side is just numbered from 0.
    """
    labels = list(labels)
    spellings = list(map(str, labels))
    for have, want in [(labels, wanted), (spellings, list(map(str, wanted)))]:
        found = {label: place for place, label in enumerate(have)}
        if all(label in found for label in want):
            twice = [label for label in want if have.index(label) != found[label]]
            require(not twice, f"{name} has several entries for {some(twice)}: keep one of each.")
            return [found[label] for label in want]
    shuffled = all(type(label) is int for label in labels) and labels != sorted(labels)
    unnamed = is_numbered(labels) or (is_numbered(wanted) and not shuffled)
    lacking = [label for label in wanted if str(label) not in spellings]
    require(
        ordered and unnamed and len(labels) == len(wanted),
        f"{name} has nothing for {some(lacking)}. It names {some(labels)}: label it with the "
        "names that the data have.",
    )
    return list(range(len(labels)))


def matched(value: Any, name: str, conditions: Sequence[Any], nodes: Sequence[Any] = ()) -> Array:
    """Return an argument's numbers, with each labelled axis in the order of the data.

    A table or a networkx graph is a matrix over the `nodes`. A dict, a Series or a list holds a
    number or a matrix for each of the `conditions`. A masked entry is NaN. The caller checks
    the shape.
    """
    choices = f"one number or {len(conditions)}, or as matrices of numbers of one size"
    remedy = f"Give {name} as {choices if conditions else 'a matrix of numbers'}."
    if is_plain(value):
        return as_floats(value, remedy)
    if is_a(value, "xarray", "DataArray") and value.ndim in (1, 3):
        parts = list(value.to_numpy() if value.ndim == 1 else value)
        value = pd.Series(parts, value.get_index(value.dims[0]), object)
    columns = isinstance(value, Mapping) and all(map(is_flat, value.values()))
    if isinstance(value, Mapping | pd.Series) and not columns:
        parts = [part for _, part in value.items()]
        order = places(value.keys(), conditions, name, ordered=not isinstance(value, Mapping))
        value = [parts[place] for place in order]
    if isinstance(value, list | tuple):
        return as_floats([matched(part, name, conditions, nodes) for part in value], remedy)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if is_a(value, "networkx", "Graph"):
        import networkx as nx

        value = pd.DataFrame(nx.to_numpy_array(value), columns=pd.Index(value, tupleize_cols=False))
    elif len(getattr(value, "shape", (0, 0))) != 2 or isinstance(value, range):
        return as_floats(value, remedy)
    table = square(as_table(value, name), name)
    numbers = as_floats(table.astype(object).where(table.notna(), np.nan), remedy)
    if is_numbered(table.columns) and len(table) != len(nodes):
        return numbers
    order = places(table.columns, nodes, name)
    return numbers[np.ix_(order, order)]


def is_plain(data: Any) -> bool:
    """Say whether `data` is made of NumPy arrays, lists and numbers, which carry no names."""
    if isinstance(data, list | tuple):
        return all(map(is_plain, data))
    if isinstance(data, np.ndarray):  # Complex, masked and record arrays need the full checks.
        return data.dtype.kind not in "cV" and not np.ma.is_masked(data)
    return np.isscalar(data) or data is None


def is_symmetric(values: NDArray[Any]) -> bool:
    """Say whether a matrix is square, made of numbers, and symmetric."""
    if values.shape[0] != values.shape[1] or not values.size or values.dtype.kind not in "fiu":
        return False
    matrix = values.astype(float)
    with np.errstate(all="ignore"):
        slack = ASYMMETRY * np.ptp(np.where(np.isfinite(matrix), matrix, matrix.flat[0]))
        return np.allclose(matrix, matrix.T, rtol=0, atol=np.nan_to_num(slack), equal_nan=True)


def square(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a matrix whose rows are in the order of its columns, which name the nodes."""
    if table.shape[1] == table.shape[0] + 1:  # A polars table keeps its rows' names in a column.
        for label, column in table.items():
            if set(map(str, column)) == set(map(str, table.columns)) - {str(label)}:
                return square(table.set_index(label), name)
    rows, columns = set(map(str, table.index)), set(map(str, table.columns))
    require(
        table.shape[0] == table.shape[1] or (columns < rows and not is_numbered(table.index)),
        f"{name} is not square, but of shape {table.shape}: give each node a row and a column.",
    )
    if is_numbered(table.columns) and rows != columns and table.index.is_unique:
        return table.set_axis(table.index, axis=1)
    symmetric = is_symmetric(table.to_numpy())
    if symmetric and rows.isdisjoint(columns):
        return table
    turned = table.take(places(table.index, list(table.columns), f"The index of {name}"))
    # Rows 0, 1, 2, ... may be no names at all. Symmetry tells.
    unnamed = is_numbered(table.index) and symmetric and not is_symmetric(turned.to_numpy())
    return table if unnamed else turned


def name_column(names: Sequence[Any], chosen: Any) -> Any:
    """Return the `chosen` names as a column, with their own types even if those are mixed."""
    mixed = len({type(name) for name in names}) > 1
    return pd.Series(names, dtype=object if mixed else None).to_numpy()[chosen]


def distinct_spellings(names: Sequence[Any]) -> list[str]:
    """Return the names as text, in quotes if two such as 1 and "1" would be spelled alike."""
    plain = list(map(str, names))
    return plain if len(set(plain)) == len(plain) else list(map(repr, names))
