"""New rows for a fitted model: from any table to numbers, and back to a table of that kind."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hji_support.tables.conversion import as_table, is_a, is_flat, is_numbered
from hji_support.tables.labels import places
from hji_support.tables.recordings import numbers_of, refuse_infinities
from hji_support.utils.libraries import pd
from hji_support.utils.types import Array
from hji_support.utils.validation import require


class Readings(NamedTuple):
    """What a user passed, the same as a DataFrame, where its nodes are, and their numbers."""

    given: Any
    table: pd.DataFrame
    columns: list[int]
    values: Array

    @classmethod
    def of(cls, rows: Any, nodes: Sequence[Any]) -> Readings:
        """Check a table, or a single row, and match its columns to the `nodes`."""
        if isinstance(rows, Mapping) and not any(map(np.ndim, rows.values())):
            rows = pd.Series(rows)
        if isinstance(rows, pd.Series) or (is_a(rows, "xarray", "DataArray") and rows.ndim == 1):
            row = rows if isinstance(rows, pd.Series) else rows.to_series()
            table = row.to_frame().T.infer_objects()
        else:
            table = as_table(np.ma.atleast_2d(rows) if is_flat(rows) else rows, "the rows")
        require(len(table), "There are no rows: pass at least one.")
        unnamed = is_numbered(table.columns) and is_numbered(nodes)
        require(
            not unnamed or table.shape[1] == len(nodes),
            f"The rows have {table.shape[1]} columns, for {len(nodes)} nodes. Rows are samples.",
        )
        columns = places(table.columns, nodes, "The table of rows")
        chosen = table if columns == list(range(table.shape[1])) else table.iloc[:, columns]
        values = numbers_of(chosen, "the rows")
        refuse_infinities(values, chosen, "the rows")
        return cls(rows, table, columns, values)

    def replaced(self, values: Array) -> Any:
        """Return the rows as they were given, with these values for the nodes."""
        table = pd.DataFrame(values, self.table.index, self.table.columns[self.columns], copy=False)
        if not table.columns.equals(self.table.columns):
            others = self.table.drop(columns=table.columns)
            table = pd.concat([table, others], axis=1)[self.table.columns]
        return self._as_given(table)

    def beside(self, values: Array, names: list[str]) -> Any:
        """Return other columns for the same rows, in the same kind of table."""
        return self._as_given(pd.DataFrame(values, self.table.index, names))

    def _as_given(self, table: pd.DataFrame) -> Any:
        import narwhals

        given = self.given
        if isinstance(given, pd.Series):
            return table.iloc[0]
        if is_a(given, "xarray", "DataArray"):
            array = type(given)(table if given.ndim == 2 else table.iloc[0])
            return array.transpose(*given.dims) if set(array.dims) == set(given.dims) else array
        if is_a(given, "xarray", "Dataset"):
            return table.to_xarray()
        if is_flat(given):
            return table.to_numpy(copy=True)[0]
        frame = narwhals.from_native(given, pass_through=True)
        if isinstance(frame, narwhals.DataFrame) and not isinstance(given, pd.DataFrame):
            columns = {name: column.to_numpy() for name, column in table.items()}
            return narwhals.from_dict(columns, backend=frame.implementation).to_native()
        plain = isinstance(given, np.ndarray | list | tuple) and is_numbered(self.table.columns)
        return table.to_numpy(copy=True) if plain else table
