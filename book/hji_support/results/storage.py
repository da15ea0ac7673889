"""Writing results to files, and opening them again. book/files.md documents the formats."""

from __future__ import annotations

import csv
import io
import json
import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from hji_support.results.serialisation import tagged, untagged
from hji_support.utils.files import blaming_damage, replacing
from hji_support.utils.libraries import pd
from hji_support.utils.validation import require

FORMAT = "hji_core.Result"
VERSION = 2  # Raise it when an older reader would misread a newer file.
MANIFEST = "manifest"
REMEDY = "If Result.save wrote it, restore it from a copy, or fit and save again."

SEPARATORS = {".csv": ",", ".tsv": "\t"}
FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")  # Starts that a spreadsheet would run.
EXCEL_ROWS = 1_048_576  # The height of a worksheet.
EXCEL_CHARACTERS = 32_767  # The most that a cell holds.
EXCEL_INTEGERS = 10**15  # Excel keeps 15 digits, so it would change a longer identifier.


def save_fields(path: str | Path, fields: dict[str, Any]) -> None:
    """Write a result's fields to an .npz file that needs no pickle."""
    arrays: dict[str, Any] = {}
    content = {name: tagged(value, arrays, name) for name, value in fields.items()}
    manifest = {"format": FORMAT, "version": VERSION, "fields": content}
    arrays[MANIFEST] = np.array(json.dumps(manifest, allow_nan=False))
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def load_fields(path: str | Path) -> dict[str, Any]:
    """Return the fields that `save_fields` wrote."""
    with Path(path).expanduser().open("rb") as file:
        with blaming_damage(str(path), REMEDY):
            # NumPy can stop short of an array's end, and so never reach its checksum.
            require(zipfile.ZipFile(file).testzip() is None, "a checksum is wrong")
            file.seek(0)
            arrays = np.load(file, allow_pickle=False)
            require(MANIFEST in arrays, "it has no manifest")
            manifest = json.loads(arrays[MANIFEST].item())
            require(manifest["format"] == FORMAT, "it has another format")
            version = int(manifest["version"])
        require(
            version <= VERSION,
            f"{path} has format version {version}, from a later hji_core. This one reads up to "
            f"version {VERSION}: upgrade it.",
        )
        with blaming_damage(str(path), REMEDY):
            return {name: untagged(data, arrays) for name, data in manifest["fields"].items()}


def write_table(path: str | Path, table: pd.DataFrame) -> None:
    """Write a table, without its index, so that no spreadsheet takes its text for a formula."""
    suffix = Path(path).suffix.lower()
    require(
        suffix in (*SEPARATORS, ".xlsx"),
        f"Cannot tell a format from the name {str(path)!r}: end it with .csv, .tsv or .xlsx.",
    )
    rows = [list(table.columns), *table.itertuples(index=False, name=None)]
    cells = [[_cell(value) for value in row] for row in rows]
    with replacing(path) as file:
        if suffix == ".xlsx":
            _write_workbook(file, cells)
        else:
            _write_text(file, cells, SEPARATORS[suffix])


def _cell(value: Any) -> str | float | None:
    """Return a value as a number, as text, or as None if it is missing."""
    if isinstance(value, np.integer | np.floating | np.bool_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, tuple):
        return str(tuple(_cell(part) for part in value))
    return str(value)


def _write_text(file: IO[bytes], cells: list[list[Any]], separator: str) -> None:
    """Write CSV. It has no types, so an apostrophe goes before text that looks like a formula."""
    text = io.StringIO()
    # Text is quoted, since a spreadsheet that splits at semicolons would find cells inside it.
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    for row in cells:
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell for cell in row
        )
    file.write(text.getvalue().encode("utf-8-sig"))  # Excel needs the mark to recognise UTF-8.


def _write_workbook(file: IO[bytes], cells: list[list[Any]]) -> None:
    """Write one worksheet, in which each cell of text is typed as text."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    require(len(cells) <= EXCEL_ROWS, f"Excel cannot hold {len(cells):,} rows: write a .csv.")
    book = openpyxl.Workbook()
    for r, row in enumerate(cells, start=1):
        for c, value in enumerate(row, start=1):
            if isinstance(value, int) and abs(value) >= EXCEL_INTEGERS:
                value = str(value)
            if not isinstance(value, str):
                book.active.cell(r, c, value)
                continue
            fits = len(value) <= EXCEL_CHARACTERS and not ILLEGAL_CHARACTERS_RE.search(value)
            require(fits, f"Excel cannot hold the name {value[:40]!r}: write a .csv.")
            cell = book.active.cell(r, c, value)
            cell.data_type = "s"
            cell.quotePrefix = True  # It then stays text when someone edits it.
    book.save(file)
