"""Reading a table of signals from a file."""

from __future__ import annotations

import contextlib
import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hji_support.checks import require
from hji_support.tables import as_table

if TYPE_CHECKING:
    import pandas as pd


_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{}]\d{{3}})+([{}]\d*)?"  # Thousands, then decimals.
_DATE = r"\d[-/. ]\w+[-/. ]\d|\d:\d\d|\d{4}-\d\d|\d, \d{4}"
_INDEX_NAME = r"(?i)|index|id|row|sample|date|time|timestamp|unnamed: 0"


def _numbers(cells: Any, decimal: str) -> pd.Series:
    """Convert text to numbers, allowing for thousands separators. The rest become NaN."""
    import pandas as pd

    text = pd.Series(cells, dtype="string").str.strip().str.replace("\u2212", "-")
    marks = " '\u00a0\u202f" + ("." if decimal == "," else ",")
    grouped = text.str.fullmatch(_GROUPED.format(marks, decimal), na=False)
    text = text.mask(grouped, text.str.replace(f"[{marks}]", "", regex=True))
    if decimal == ",":
        text = text.str.replace(".", "?").str.replace(r",(\d)", r".\1", regex=True)
    return pd.to_numeric(text, errors="coerce").astype(float)


def _file_text(path: Path, encoding: str | None, sheet: str | int | None) -> str:
    """Return a file's text, or a workbook's sheet as tab-separated text."""
    import charset_normalizer
    import pandas as pd

    raw = path.read_bytes()
    require(raw[:2] != b"\xd0\xcf", "This is an old Excel file: save it as .xlsx or .csv.")
    if raw[:4] == b"PK\x03\x04":
        book = pd.read_excel(path, None if sheet is None else [sheet], header=None, dtype=object)
        filled = [name for name in book if min(book[name].dropna(how="all", axis=1).shape) > 1]
        require(len(filled) == 1, f"Sheets with a table: {filled}. Choose one with sheet=.")
        return book[filled[0]].to_csv(sep="\t", header=False, index=False)
    with contextlib.suppress(UnicodeDecodeError):
        if encoding or b"\0" not in raw:
            return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    family = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] if b"\0" in raw else ["cp1252"]
    match = charset_normalizer.from_bytes(raw, cp_isolation=family, threshold=1).best()
    require(match and not encoding, "The text cannot be decoded: name its encoding=.")
    return str(match)


def _layout(lines: list[str], sep: str | None, decimal: str | None) -> tuple[str, str, Any]:
    """Return the separator and decimal mark that yield most numbers, and the lines' cells."""
    import pandas as pd

    options = []
    for s in [sep] if sep else "\t;| ,":
        rows = csv.reader(lines, delimiter=s, skipinitialspace=True)
        cells = pd.DataFrame([{c: x.strip() or None for c, x in enumerate(row)} for row in rows])
        body = cells.dropna(how="all").dropna(how="all", axis=1)
        filled = pd.Series(body[len(body) // 2 :].to_numpy().ravel()).dropna()
        for mark in [decimal] if decimal else ".,":
            values = _numbers(filled, mark)
            share = values.count() / len(filled) if body.shape[1] > 1 else 0
            options.append((share, s, mark, cells, values, filled))
    share, sep, decimal, cells, values, filled = max(options, key=lambda option: option[0])
    require(share, "No two columns of numbers were found: is the file empty? Else set sep=.")
    for other in (option[4] for option in options if option[:2] == (share, sep)):
        for cell in filled[(other - values).abs() > 0]:
            message = f"{cell!r} may hold thousands or decimals: set decimal='.' or ','."
            require("," not in cell and sep != ";", message)
    return sep, decimal, cells


def _find_header(cells: pd.DataFrame, decimal: str) -> tuple[int | None, int]:
    """Return the line of the header, if there is one, and the first line of data."""
    values = _numbers(cells.to_numpy().ravel(), decimal).to_numpy().reshape(cells.shape)
    filled, numeric = cells.notna().to_numpy(), ~np.isnan(values)
    signals = 2 * numeric.sum(axis=0) >= filled.sum(axis=0)
    count, numbers = filled.sum(axis=1), numeric.sum(axis=1)
    wide = 2 * count > count.max()
    mostly = (numbers > 0) & (2 * numbers >= filled[:, signals].sum(axis=1))
    first = int(np.argmax(mostly & (wide | (numbers == count) & (count > 1))))
    above = [i for i in range(first) if wide[i] and count[i] >= count[:first].max() - 1]
    remedy = "set header= to the line with the names, counting from 0, or to None."
    require(len(above) < 2, f"Lines {above} all look like headers: {remedy}")
    if above:
        return above[0], above[0] + 1
    top, whole = values[first, numeric[first]], not np.nansum(values[first + 1 :] % 1)
    counting = len(top) > 2 and top[0] in (0, 1) and (np.diff(top) == 1).all()
    if counting and not whole:
        return first, first + 1
    labels = len(set(top)) == len(top) and not (top % 1).any() and (counting or not whole)
    require(not labels, f"Line {first} may hold numbered nodes or a sample: {remedy}")
    return None, first


def _is_index(column: pd.Series) -> bool:
    """Say whether a leading column labels the rows, rather than being a node or a condition."""
    if isinstance(column.name, str) and re.fullmatch(_INDEX_NAME, column.name):
        return True
    if column.dtype.kind not in "fiu":
        return column.is_unique or bool(re.search(_DATE, str(column.iloc[0])))
    steps = np.diff(column)
    even = len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    message = f"Column {column.name!r} only rises, like a time: set index=True or False."
    require(even or len(steps) < 12 or not (steps > 0).all(), message)
    return bool(even)


def _split_index(table: pd.DataFrame, index: bool | None) -> pd.DataFrame:
    """Turn leading columns of labels into the index, such as a row number or a date."""
    if not (index or index is None and table.shape[1] > 2 and _is_index(table.iloc[:, 0])):
        return table
    labels = table.iloc[:, 0]
    total = re.match(r"(?i)(grand )?(total|sum|mean|average)\b", str(labels.iloc[-1]))
    require(not total, f"The last row, {labels.iloc[-1]!r}, is no sample: remove it.")
    return _split_index(table.iloc[:, 1:].set_index(labels), False if index else None)


def read_signals(
    path: str | Path,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | str | None = "auto",
    index: bool | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a samples-by-nodes table from CSV, TSV, Excel (.xlsx) or .npy.

    The layout is detected. Where it is ambiguous, a `ValueError` names the argument to
    set: the separator `sep`, the `decimal` mark, the `encoding` (else Unicode or
    Windows-1252), the `header` line (counted from 0, or None), whether the first column
    is an `index`, or the `sheet`. Columns of text, such as a condition, are kept.
    """
    import pandas as pd

    if Path(path).suffix.lower() == ".npy":
        return as_table(np.load(path, allow_pickle=False), str(path))
    text = re.sub(r"\r\n?", "\n", _file_text(Path(path), encoding, sheet)).rstrip("\x1a")
    lines = [line.removeprefix("#") for line in text.split("\n", 500)[:500]]
    sep, decimal, cells = _layout(lines, sep, decimal)
    line, first = _find_header(cells, decimal) if header == "auto" else (header, 0)
    first = first if line is None else int(line) + 1
    table = pd.read_csv(
        io.StringIO(text), sep=r"\s+" if sep == " " else sep, decimal=decimal, header=None,
        names=cells.columns, skiprows=first, skipinitialspace=True, skip_blank_lines=False,
        low_memory=False,
    )  # fmt: skip
    table = table.rename(index=lambda row: row + first + 1).dropna(how="all")
    require(len(table), f"{path} has no samples below its header.")
    names = {} if line is None else cells.iloc[int(line)].dropna().to_dict()
    table = table[[c for c in table if c in names or table[c].notna().any()]]
    if list(names) == list(table)[:-1] and _is_index(table.iloc[:, 0]):  # As R writes tables.
        names = {c + 1: name for c, name in names.items()}
    for c in table.select_dtypes(exclude="number"):
        values, entries = _numbers(table[c], decimal), table[c].astype("string").str.strip()
        stray = entries[values.isna() & entries.fillna("").ne("")]
        if len(stray) and values.count() >= len(stray):
            where = f"node {names.get(c, c)!r}, row {stray.index[0]} of {path}"
            raise ValueError(f"Text {stray.iloc[0]!r} in {where}: correct or remove it.")
        table[c] = entries.astype(object) if len(stray) else values
    table.columns = [names.get(c, "") if names else c for c in table]
    table = _split_index(table.reset_index(drop=True), index)
    require("" not in table, f"A column of {path} has no name: name it, or set header=.")
    return as_table(table if names else table.set_axis(range(table.shape[1]), axis=1), str(path))
