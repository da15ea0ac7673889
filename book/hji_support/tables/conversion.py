"""Turning the tables of any library into pandas tables, one per condition, with their names."""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hji_support.utils.libraries import pd
from hji_support.utils.resources import NUMBER_BYTES, check_room
from hji_support.utils.validation import require

SAMPLE_DIMENSION = re.compile(r"(time|date|sample|obs|observation)s?", re.IGNORECASE)
NO_PATHS = "Pass tables, not paths or text: see read_signals."
PIVOT = "If it names the nodes, give each a column with table.pivot."
LISTED = 10  # A message lists no more names than this.


def some(names: Iterable[Any], most: int = LISTED) -> str:
    """List the first few names, for a message."""
    names = list(names)
    return f"{names[:most]}" + (f" and {len(names) - most} more" if names[most:] else "")


def is_numbered(labels: Any) -> bool:
    """Say whether labels are just the positions 0, 1, 2, ..., and so are no names."""
    return all(type(label) is int and label == i for i, label in enumerate(labels))


def is_a(value: Any, module: str, *kinds: str) -> bool:
    """Test for a library's types without importing it: if it is not loaded, nothing has them."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, k) for k in kinds))


def is_ordered(column: pd.Series) -> bool:
    """Say whether a column holds categories that have an order, as ratings do."""
    return bool(getattr(column.dtype, "ordered", False))


def by_condition(data: Any, condition: Any = None) -> dict[Any, pd.DataFrame]:
    """Return one table for each graph, under its condition's name or else its position."""
    require(not isinstance(data, str | bytes | os.PathLike), NO_PATHS)
    require(
        "GroupBy" not in type(data).__name__,
        "Pass the table itself, not its groups, and name the column to group by as condition=.",
    )
    parts = _collection(_collected(data)) if condition is None else _groups(data, condition)
    require(parts, "There are no tables: pass one per graph.")
    parts = _with_dimensions_alike(parts)
    return {name: as_table(part, f"table {name!r}") for name, part in parts.items()}


def as_table(data: Any, label: str) -> pd.DataFrame:
    """Return one table as a DataFrame, with no copy if it is an array or a DataFrame."""
    require(not isinstance(data, str | bytes | os.PathLike), NO_PATHS)
    table = _converted(_collected(data), label)
    require(
        table.columns.nlevels > 1 or not table.columns.hasnans,
        f"A column of {label} has no name: name it, or drop it.",
    )
    twice = table.columns[table.columns.duplicated()].unique()
    require(
        not len(twice), f"Nodes {some(twice)} appear twice in {label}: rename or drop one of each."
    )
    return table


def _collected(data: Any) -> Any:
    """Return a table of polars, Arrow or the like as a DataFrame, with its categories and index."""
    import narwhals

    if isinstance(data, pd.DataFrame | np.ndarray):
        return data
    if is_a(data, "dask.dataframe", "DataFrame"):
        return data.compute()
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        return data.to_pandas()
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return data
    if not frame.implementation.is_polars():
        return frame.to_pandas()
    columns = {}  # One by one, since polars needs pyarrow to convert a whole table.
    for name, kind in frame.schema.items():
        columns[name] = frame[name].to_numpy()
        if isinstance(kind, narwhals.Enum):
            columns[name] = pd.Categorical(columns[name], kind.categories, ordered=True)
    return pd.DataFrame(columns)


def _converted(data: Any, label: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if is_a(data, "xarray", "Dataset"):
        require(len(data.sizes) == 1, f"Give each variable of {label} one dimension, its samples.")
        return data.to_dataframe()[list(data.data_vars)]
    if is_a(data, "xarray", "DataArray") and data.ndim == 2:
        return _samples_first(data).to_pandas()
    if is_a(data, "scipy.sparse", "spmatrix", "sparray"):
        check_room(NUMBER_BYTES * math.prod(data.shape))
        data = data.toarray()
    try:
        if _names_its_columns(data):
            return pd.DataFrame(data)
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"Cannot make a table of {label}, a {type(data).__name__}: give it rows of equal "
            "length, with one number for each node."
        ) from error
    require(array.ndim == 2, f"Make {label} samples by nodes, not of shape {array.shape}.")
    require(array.dtype.kind != "V", f"Make {label} an array of numbers, not of records.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pd.DataFrame(array, copy=False)


def _names_its_columns(data: Any) -> bool:
    """Say whether `data` is a dict of columns, an array of records, or a list of named rows."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None and data.ndim == 1
    if isinstance(data, list | tuple) and data:
        return isinstance(data[0], Mapping | pd.Series) or hasattr(data[0], "_fields")
    return isinstance(data, Mapping)


def _samples_first(array: Any) -> Any:
    """Turn a DataArray whose second dimension, by its name or its dates, holds the samples."""
    rows, columns = (
        bool(SAMPLE_DIMENSION.fullmatch(str(name))) or array[name].dtype.kind in "mM"
        for name in array.dims
    )
    return array.T if columns and not rows else array


def _with_dimensions_alike(parts: dict[Any, Any]) -> dict[Any, Any]:
    """Give all DataArrays that name the same dimensions the order of the first."""
    orders: dict[frozenset[Any], Any] = {}
    return {
        name: part.transpose(*orders.setdefault(frozenset(part.dims), part.dims))
        if is_a(part, "xarray", "DataArray")
        else part
        for name, part in parts.items()
    }


def is_flat(values: Any) -> bool:
    """Say whether `values` is a single row or column, rather than a table."""
    if isinstance(values, list | tuple):
        return bool(values) and np.isscalar(values[0])
    return len(getattr(values, "shape", ())) == 1 and not _names_its_columns(values)


def _collection(data: Any) -> dict[Any, Any]:
    """Take apart whatever holds the tables. A single table becomes a collection of one."""
    if is_a(data, "xarray", "DataArray") and data.ndim == 3:
        return _slices(data, data.dims[0])
    if isinstance(data, pd.Series) and data.dtype == object:
        return _named(data.index, data)
    if isinstance(data, Mapping):
        return {0: data} if data and all(map(is_flat, data.values())) else dict(data)
    if hasattr(data, "shape") and len(data.shape) != 3:
        holds_tables = len(data.shape) == 1 and getattr(data, "dtype", None) == np.dtype(object)
        if not holds_tables:
            return {0: data}
    require(
        isinstance(data, Iterable),
        f"Pass a table, or a list or dict of tables, not a {type(data).__name__}.",
    )
    parts = list(data)
    if parts and isinstance(parts[0], Mapping) and all(map(np.isscalar, parts[0].values())):
        return {0: parts}  # A list of named rows.
    if parts and isinstance(parts[0], list | tuple) and is_flat(parts[0]):
        require(all(map(np.isscalar, parts[0])), "Pass pairs of a name and a table as dict(pairs).")
        return {0: parts}
    return dict(enumerate(parts))


def _named(names: Any, parts: Iterable[Any]) -> dict[Any, Any]:
    require(names.is_unique, f"Conditions {some(names[names.duplicated()])} appear twice.")
    return dict(zip(names, parts, strict=True))


def _slices(array: Any, dimension: Any) -> dict[Any, Any]:
    """Split an xarray object along one dimension."""
    parts = (array.isel({dimension: k}, drop=True) for k in range(array.sizes[dimension]))
    require(
        not SAMPLE_DIMENSION.fullmatch(str(dimension)),
        f"Dimension {dimension!r} would give one graph for each sample: name the dimension "
        "that tells the graphs apart as condition=.",
    )
    return _named(array.get_index(dimension), parts)


def _groups(data: Any, condition: Any) -> dict[Any, Any]:
    """Split one long table by a column, a level of its index, or an xarray coordinate."""
    message = f"condition={condition!r} must name a column of one long table"
    require(pd.api.types.is_hashable(condition), f"{message}: combine several columns into one.")
    if is_a(data, "xarray", "DataArray", "Dataset"):
        if condition in data.dims and len(data.sizes) > (1 if isinstance(data, Mapping) else 2):
            return _slices(data, condition)
        if condition in data.coords:
            return dict(iter(data.groupby(condition)))
    data = _collected(data)
    single = isinstance(data, Mapping) and all(map(is_flat, data.values()))
    require(single or hasattr(data, "shape"), f"{message}, not of several.")
    table = as_table(data, "the long table")
    if condition in table.columns:
        labels = table[condition]
        table = table.drop(columns=condition)
    else:
        require(condition in table.index.names, f"{message}. It has {some(table.columns)}.")
        labels = table.index.get_level_values(condition)
    require(labels.ndim == 1, f"{message}, not a group of columns.")
    require(
        all(map(pd.api.types.is_hashable, labels[:1])), f"{message}, with one name in each row."
    )
    require(labels.notna().all(), f"Fill or drop the rows with no {condition!r}.")
    return dict(iter(table.groupby(pd.Index(labels), sort=False, observed=True)))
