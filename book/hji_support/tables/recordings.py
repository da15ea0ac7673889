"""One condition's table as numbers: checking its values, and dropping or keeping its gaps."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.cleaning import BLOCK_ROWS
from hji_support.covariance.regression import Design
from hji_support.tables.conversion import LISTED, PIVOT, is_ordered, some
from hji_support.tables.covariates import check_residuals, design_of, rows_with_gaps
from hji_support.tables.hints import code_notes
from hji_support.tables.labels import is_symmetric
from hji_support.utils.libraries import pd
from hji_support.utils.types import Array, Mask, Missing
from hji_support.utils.validation import require

KEEP = "Pass missing='keep' to use every value that is there"
MUCH_LOST = 0.2  # Of the values that are there. Dropping rows draws a warning if it loses more.
FEWEST_TOGETHER = 3  # In two rows, any two nodes have a correlation of ±1.


@dataclasses.dataclass(frozen=True)
class Recording:
    """One condition's samples, (M, O), with NaN in any gap that is kept, and their rows' labels."""

    values: NDArray[Any]
    rows: pd.Index
    design: Design | None = None
    notes: tuple[str, ...] = ()

    def take(self, rows: NDArray[Any]) -> Recording:
        """Return the recording of some of the rows."""
        return Recording(self.values[rows], self.rows[rows], self.design and self.design.take(rows))


def recording_of(
    table: pd.DataFrame,
    covariates: dict[Any, pd.Series],
    label: str,
    missing: Missing,
    constants: bool,
) -> Recording:
    """Return the table as numbers, or say what is wrong with it."""
    require(len(table) > 1, f"There are {len(table)} samples in {label}: give it more rows.")
    nodes = list(table.columns)
    values = numbers_of(table, label)
    kept = ~rows_with_gaps(covariates, len(table), label, missing)
    notes: list[str] = []
    # The extremes reveal any NaN or infinity, and need no array of the table's size.
    if not (np.isfinite([values.min(), values.max()]).all() and kept.all()):
        refuse_infinities(values, table, label)
        seen = ~np.isnan(values)
        if missing == "keep":
            kept = _rows_with_values(seen, nodes, label)
        else:
            kept = _complete_rows(seen, kept, nodes, label, missing)
            if kept.sum() * len(nodes) < (1 - MUCH_LOST) * seen.sum():
                left = f"{kept.sum()} of the {len(kept)} rows of {label}"
                advice = KEEP if not seen.all() else "Fill the gaps in the covariates"
                notes.append(f"Dropping incomplete rows left {left}. {advice}.")
        values = values if kept.all() else values[kept]
    constant = table.columns[np.fmin.reduce(values) == np.fmax.reduce(values)].tolist()
    if constant:
        others = f" So are {some(constant[1:])}." if constant[1:] else ""
        fault = f"Node {constant[0]!r} is constant in {label}"
        allowed = constants and len(constant) < len(nodes)
        require(allowed, f"{fault}: drop it, or name it as condition= in one long table.{others}")
        notes.append(f"{fault}: check that it is not stuck.{others}")
    require(
        not is_symmetric(values),
        f"The {label} is square and symmetric, like a covariance. Pass its rows, or pass it to "
        "infer as covariances= with n_samples=.",
    )
    design = None
    if covariates:
        design = design_of({name: c[kept] for name, c in covariates.items()}, len(values), label)
        check_residuals(values, design, nodes, label)
    notes += code_notes(values, nodes, label)
    return Recording(values, table.index if kept.all() else table.index[kept], design, tuple(notes))


def numbers_of(table: pd.DataFrame, label: str) -> NDArray[Any]:
    """Return a table's numbers, with NaN where one is missing. Copy them only if need be."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in table.dtypes):
        return table.to_numpy()
    values = np.empty(table.shape, order="F")
    for i, (node, column) in enumerate(table.items()):
        values[:, i] = _column_numbers(column, node, label)
    return values


def _column_numbers(column: pd.Series, node: Any, label: str) -> Array:
    require(
        column.dtype.kind != "c",
        f"Node {node!r} of {label} is complex: pass its real part or its magnitude.",
    )
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    text = column.astype(object).map(str).replace({"True": "1", "False": "0"})
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    stray = np.isnan(numbers) & column.notna().to_numpy()
    if stray.any() and is_ordered(column):  # Ratings with worded levels.
        return np.where(column.isna(), np.nan, column.cat.codes)
    if stray.any():
        row = stray.argmax()
        raise ValueError(
            f"{text.iloc[row]!r} in node {node!r}, row {column.index[row]} of {label} is no "
            "number: correct it, drop the column, or name it as condition= or in covariates=. "
            f"If it holds ratings, make it an ordered category. {PIVOT}"
        )
    return numbers


def refuse_infinities(values: NDArray[Any], table: pd.DataFrame, label: str) -> None:
    """Name the first infinite value among a table's `values`, if there is one."""
    for row, i in np.argwhere(np.isinf(values))[:1].tolist():
        raise ValueError(
            f"'{values[row, i]}' in node {list(table)[i]!r}, row {table.index[row]} of "
            f"{label} is no finite number: correct it, or mark it as missing."
        )


def _complete_rows(
    seen: Mask, usable: Mask, nodes: list[Any], label: str, missing: Missing
) -> Mask:
    """Return the `usable` rows with no gap, if the user asked to drop the rest and some remain."""
    counts = len(seen) - seen.sum(axis=0)
    empty = [node for node, count in zip(nodes, counts, strict=True) if count == len(seen)]
    require(
        not empty,
        f"Nodes {some(empty)} have no values in {label}: drop them from all tables, or pass "
        "missing='keep' to take them as hidden there.",
    )
    worst = np.argsort(-counts, kind="stable")[:LISTED]
    gaps = {nodes[i]: int(counts[i]) for i in worst if counts[i]}
    complete = usable & seen.all(axis=1)
    require(
        complete.sum() > 1,
        f"Only {complete.sum()} rows of {label} are complete. Missing values, by node: {gaps}. "
        f"{KEEP}.",
    )
    require(
        missing == "drop",
        f"Missing values in {label}, by node: {gaps}. {KEEP}, or missing='drop' to use only "
        f"{complete.sum()} of the {len(seen)} rows.",
    )
    return complete


def _rows_with_values(seen: Mask, nodes: list[Any], label: str) -> Mask:
    """Return the rows that are not empty, and require that the nodes there are seen in pairs."""
    present = seen.any(axis=0)
    require(present.sum() > 1, f"Fewer than two nodes have values in {label}: leave it out.")
    blocks = np.array_split(seen, len(seen) // BLOCK_ROWS + 1)
    together = np.sum([block.T.astype(float) @ block for block in blocks], axis=0)
    for i in np.flatnonzero(present & (together.diagonal() < FEWEST_TOGETHER)):
        raise ValueError(
            f"Node {nodes[i]!r} has only {together[i, i]:.0f} values in {label}: drop it there."
        )
    for i, j in np.argwhere((together < FEWEST_TOGETHER) & np.outer(present, present)):
        often = f"in only {together[i, j]:.0f} rows" if together[i, j] else "never"
        raise ValueError(
            f"Nodes {nodes[i]!r} and {nodes[j]!r} are {often} seen together in {label}, so their "
            "correlation is unknown: drop one of them from that table."
        )
    return np.asarray(seen.any(axis=1))


def check_overlap(recordings: Sequence[Recording], nodes: list[Any]) -> None:
    """Require that every two nodes have values in some one table."""
    present: Mask = ~np.isnan([np.fmax.reduce(recording.values) for recording in recordings])
    empty = [nodes[i] for i in np.flatnonzero(~present.any(axis=0))]
    require(not empty, f"Nodes {some(empty)} have no values in any table: drop them.")
    for i, j in np.argwhere(~(present.T @ present)):
        raise ValueError(
            f"Nodes {nodes[i]!r} and {nodes[j]!r} are never seen together, since no table has "
            "both: drop one of them or, if they are one node, give it one name."
        )
