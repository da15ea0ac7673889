"""Reading a table of signals from a file. book/files.md says what is guessed, and how."""

from __future__ import annotations

import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hji_support.io.binary import READERS
from hji_support.io.excel import read_workbook
from hji_support.io.formats import unpacked
from hji_support.io.text.delimited import Options, read_text
from hji_support.tables.conversion import as_table, is_numbered, some
from hji_support.tables.row_labels import GLANCE, find_clocks
from hji_support.utils.exceptions import TooLarge
from hji_support.utils.files import blaming_damage
from hji_support.utils.libraries import pd
from hji_support.utils.validation import require

# What a compressed stream raises when it breaks off halfway. bz2 and gzip use OSError.
BROKEN_STREAM = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median|std|sd)\b", re.IGNORECASE)
QUANTITY = re.compile(r"[-+<>(]?\s*[$€£¥]\s*-?\d.*|[-+<>(]?\d[\d ]*([.,]\d+\D*|\s*[%$€£¥°].*)")


def read_signals(
    path: str | Path,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | str | None = "auto",
    index: bool | str | Sequence[str | int] | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a samples-by-nodes table from text, Excel, NumPy, MATLAB, HDF5 or Parquet.

    The file may be compressed. Its layout is detected, and where that is ambiguous a
    `ValueError` names the argument to set. Clocks and row labels become the index. Other
    columns of text, such as a condition, are kept. :doc:`files` gives the rules and limits.

    Parameters
    ----------
    sep, decimal, encoding : str
        The character between cells, the decimal mark ("." or ","), and the text's encoding.
    header : int, None or "auto"
        The line with the names, counted from 0, or None if there are no names. Text just
        below it, such as a row of units, is skipped.
    index : bool, str or list
        The columns that label the rows: True for the first, False for none, or their names.
    sheet : str or int
        Which part to read, in a file with several: a sheet, an array or a zip's member.
    """
    require(
        isinstance(path, str | os.PathLike),
        f"Give read_signals a file's path, not a {type(path).__name__}. Tables go to infer.",
    )
    require("://" not in str(path), f"Download {path} first, and pass the path of the copy.")
    options = _checked_options(sep, decimal, encoding, header)
    file = Path(path).expanduser()
    require(file.is_file() or not file.exists(), f"{path} is a folder or a device: name a file.")
    file.open("rb").close()  # A missing or forbidden file keeps its usual error.
    try:
        with blaming_damage("It", errors=BROKEN_STREAM):
            table = _read(file, sheet, options)
        return _checked(_with_index(table, index))
    except TooLarge as error:
        raise TooLarge(f"Cannot read {path}. {error}") from None
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from error.__cause__


def _checked_options(sep: Any, decimal: Any, encoding: Any, header: Any) -> Options:
    sep = {r"\s+": " ", r"\t": "\t", "": None}.get(sep, sep) if isinstance(sep, str) else sep
    require(
        sep is None or (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'),
        f"Make sep= the one character between cells, or ' ' for any spaces, not {sep!r}.",
    )
    require(decimal in (None, ".", ","), f"Make decimal= '.' or ',', not {decimal!r}.")
    try:
        io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"Unknown encoding={encoding!r}: use a name such as 'cp1252'.") from None
    is_line = isinstance(header, int | np.integer) and not isinstance(header, bool) and header >= 0
    require(
        is_line or header in ("auto", None),
        f"Make header= the line with the names, counting from 0, or None, not {header!r}.",
    )
    return Options(sep, decimal, encoding, int(header) if is_line else header)


def _read(file: Path, sheet: str | int | None, options: Options) -> pd.DataFrame:
    source = unpacked(file, sheet)
    if source.format == "text":
        return read_text(source, options)
    if source.format == "Excel":
        return read_workbook(source, options)
    with source.open() as stream:
        return READERS[source.format](stream, source.sheet)


def _with_index(table: pd.DataFrame, index: Any) -> pd.DataFrame:
    """Move the columns that label the rows into the index."""
    require(table.size, f"Its table is empty, of shape {table.shape}.")
    positions = _label_columns(table) if index is None else _named_columns(table, index)
    if not positions:
        return table
    require(len(positions) < table.shape[1], "Every column labels the rows: set index=False.")
    numbered = is_numbered(table.columns)
    labels = [table.iloc[:, position].copy() for position in positions]
    for column in labels:
        last = column.iloc[-1]
        summary = isinstance(last, str) and SUMMARY.match(last)
        require(not summary, f"The last row, {last!r}, is no sample: remove it.")
    stored_index = not is_numbered(table.index[:GLANCE])  # As Parquet keeps one.
    table = table.take(np.setdiff1d(range(table.shape[1]), positions), axis=1)
    if numbered:
        table.columns = range(table.shape[1])
    table.index = table.iloc[:, :0].set_index(labels, append=stored_index).index  # With no copy.
    return table


def _named_columns(table: pd.DataFrame, index: Any) -> list[int]:
    if isinstance(index, int | np.bool_) and index in (False, True):
        return [0] if index else []
    columns = list(table.columns)
    names = list(index) if isinstance(index, list | tuple) else [index]
    for name in names:
        require(name in columns, f"index= names {name!r}, but the columns are {some(columns)}.")
    return sorted({columns.index(name) for name in names})


def _label_columns(table: pd.DataFrame) -> list[int]:
    """Return the clocks and counters, and the leading columns that name each row."""
    clocks = find_clocks(table)
    positions = set(clocks.certain)
    for position, (name, column) in enumerate(table.items()):
        unnamed = position == 0 and name == ""
        if position not in positions and not unnamed and not _names_rows(column):
            break
        positions.add(position)
    doubtful = [table.columns[i] for i in clocks.rising if i not in positions]
    if doubtful:
        known = [table.columns[i] for i in sorted(positions)]
        raise ValueError(
            f"Column {doubtful[0]!r} only rises, like a time: set index={known + doubtful} if it "
            f"labels the rows, or index={known or False} if it was measured."
        )
    return sorted(positions)


def _names_rows(column: pd.Series) -> bool:
    """Say whether a column is text that differs on every row, and is not numbers with a unit."""
    if column.dtype.kind != "O":
        return False
    head = column.iloc[:GLANCE].dropna()
    if not all(isinstance(cell, str) for cell in head) or all(map(QUANTITY.fullmatch, head)):
        return False
    return head.is_unique and column.dropna().is_unique


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    require(
        "" not in list(table.columns),
        "A column has no name: name it, or set header=. If its rows have more cells than the "
        "header, check sep= and decimal=.",
    )
    return as_table(table, "the file")
