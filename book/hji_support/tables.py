"""Checking a user's tables, and matching them by name."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hji_support.checks import Array, choose, expand_weight, require, symmetric_stack
from hji_support.runtime import check_memory

if TYPE_CHECKING:
    import pandas as pd


def as_table(data: Any, label: str) -> pd.DataFrame:
    import pandas as pd

    require(not isinstance(data, str | Path), "Pass tables, not paths: see read_signals.")
    require(np.ndim(data) == 2, f"Make {label} samples by nodes, not of shape {np.shape(data)}.")
    table = pd.DataFrame(data, copy=False)
    twice = list(table.columns[table.columns.duplicated()])
    require(not twice, f"Nodes {twice} appear twice in {label}: rename or drop one of each.")
    return table


def named_tables(data: Any, condition: Any) -> dict[Any, pd.DataFrame]:
    """Return one table per graph, keyed by condition, all with the same nodes."""
    if condition is not None:
        message = f"condition={condition!r} must name a column of one long DataFrame."
        require(hasattr(data, "groupby") and condition in data, message)
        require(data[condition].notna().all(), f"Fill or drop the rows with no {condition!r}.")
        groups = data.groupby(condition, sort=False, observed=True)
        data = {name: rows.drop(columns=condition) for name, rows in groups}
    if not isinstance(data, Mapping):
        data = dict(enumerate([data] if getattr(data, "ndim", 0) == 2 else data))
    require(data, "There are no tables: pass one per graph.")
    tables = {name: as_table(table, f"table {name!r}") for name, table in data.items()}
    nodes = dict.fromkeys(node for table in tables.values() for node in table)
    for name, table in tables.items():
        absent = [node for node in nodes if node not in table]
        message = f"Nodes {absent[:10]} are missing from table {name!r}: keep the nodes that all "
        require(not absent, message + "tables share. Rows are samples: is a table transposed?")
    require(len(nodes) > 1, "A table is empty or has one column: a graph needs two nodes.")
    check_memory((len(tables), len(nodes)), "admm", 15)
    return tables


def checked_signals(table: pd.DataFrame, label: str, missing: str) -> pd.DataFrame:
    """Return the table as numbers, without incomplete rows, or say what is wrong with it."""
    import pandas as pd

    gaps = {}
    for node in table:
        column = table[node]
        plain = column.dtype.kind in "fiub"
        values = column if plain else pd.to_numeric(column.astype("string"), errors="coerce")
        numbers, blank = values.to_numpy(float, na_value=np.nan), column.isna().to_numpy()
        if (bad := ~np.isfinite(numbers) & ~blank).any():
            where = f"'{column.iloc[bad.argmax()]}' in node {node!r}, row {table.index[bad][0]}"
            remedy = "correct it, drop the column, or name it as condition="
            raise ValueError(f"{where} of {label} is no finite number: {remedy}.")
        if blank.any():
            gaps[node] = int(blank.sum())
    message = f"Missing values in {label}, by node: {gaps}. Pass missing='drop' to drop those rows."
    require(not gaps or missing == "drop", message)
    table = table.dropna() if gaps else table
    require(len(table) > 1, f"The {label} has {len(table)} samples: give it more rows.")
    if len(table) == table.shape[1]:
        square = table.to_numpy(float)
        message = f"The {label} is square and symmetric: pass covariances= and n_samples=."
        require(abs(square - square.T).max() > 1e-6 * square.std(), message)
    return table


def checked_covariances(tables: dict[Any, pd.DataFrame], nodes: list[Any]) -> Array:
    """Return covariances with their nodes in one order, or say what is wrong with them."""
    for name, table in tables.items():
        require(len(table) == len(nodes), f"Covariance {name!r} is not square: is it signals?")
    aligned = [table.set_axis(table.columns).loc[nodes, nodes] for table in tables.values()]
    values = np.linalg.eigvalsh(C := symmetric_stack(aligned, "covariances"))
    message = "A covariance has a negative eigenvalue: compute it from complete rows."
    require((values[:, 0] >= -1e-4 * values[:, -1]).all(), message)
    return C


@dataclasses.dataclass(frozen=True)
class Recording:
    """One condition's samples: finite numbers, (M, O), and the label of each row."""

    values: NDArray[Any]
    rows: pd.Index


@dataclasses.dataclass(frozen=True)
class Tables:
    """A user's input, checked, with the nodes in one order.

    It holds either `recordings` or `covariances`. `notes` are warnings for the user.
    """

    nodes: tuple[Any, ...]
    conditions: tuple[Any, ...]
    samples: Array
    recordings: tuple[Recording, ...] = ()
    covariances: Array | None = None
    notes: tuple[str, ...] = ()


def gather(signals: Any, covariances: Any, n_samples: Any, condition: Any, missing: str) -> Tables:
    """Check the arguments of `infer` that hold data, and match them by name."""
    choose("missing", missing, "raise", "drop")
    require((signals is None) != (covariances is None), "Pass either signals or covariances=.")
    require((signals is None) != (n_samples is None), "Pass n_samples= if you pass covariances=.")
    tables = named_tables(covariances if signals is None else signals, condition)
    names, nodes = tuple(tables), list(next(iter(tables.values())))
    if signals is None:
        C = checked_covariances(tables, nodes)
        samples = expand_weight("n_samples", np.minimum(np.asarray(n_samples), 1e12), len(C))
        require(samples.min() >= 2, "Make n_samples at least 2.")
        for k, i in np.argwhere(np.einsum("kii->ki", C) <= 0):
            raise ValueError(f"Node {nodes[i]!r} is constant in table {names[k]!r}: drop it.")
        return Tables(tuple(nodes), names, samples, covariances=C)
    recordings = []
    for name in names:
        table = checked_signals(tables[name], f"table {name!r}", missing)
        values = (table if list(table) == nodes else table[nodes]).to_numpy(float)
        for i in np.flatnonzero(np.ptp(values, axis=0) == 0):
            raise ValueError(f"Node {nodes[i]!r} is constant in table {name!r}: drop it.")
        recordings.append(Recording(values, table.index))
    samples = np.array([len(recording.rows) for recording in recordings], dtype=float)
    return Tables(tuple(nodes), names, samples, tuple(recordings))


@dataclasses.dataclass(frozen=True)
class Covariances:
    """Symmetric matrices, (K, O, O), with their rows and columns in the order of `nodes`."""

    matrices: Array
    nodes: Sequence[Any]
    conditions: Sequence[Any]


def labelled_covariances(covariances: Any) -> Covariances:
    """Check the covariances that `solve` is given, and match whatever has names by name."""
    plain = np.ndarray | list | tuple
    listed = isinstance(covariances, list | tuple)
    if isinstance(covariances, np.ndarray) or (
        listed and all(isinstance(matrix, plain) for matrix in covariances)
    ):
        stack = symmetric_stack(covariances, "covariances")
        return Covariances(stack, range(stack.shape[1]), range(len(stack)))
    tables = named_tables(covariances, None)
    nodes = list(next(iter(tables.values())))
    aligned = []
    for table in tables.values():
        rows = table if set(table.index) == set(nodes) else table.set_axis(table.columns)
        aligned.append(rows.loc[nodes, nodes])
    return Covariances(symmetric_stack(aligned, "covariances"), tuple(nodes), tuple(tables))
