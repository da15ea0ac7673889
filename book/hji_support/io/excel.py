"""Reading a sheet of an Excel workbook by way of text, so that the same rules find its layout."""

from __future__ import annotations

import csv
import dataclasses
import itertools
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hji_support.io.formats import Source, on_disk, pick
from hji_support.io.text.delimited import SAMPLE_ROWS, Options, read_text
from hji_support.utils.files import blaming_damage
from hji_support.utils.libraries import pd
from hji_support.utils.resources import check_room
from hji_support.utils.validation import require

XML_PER_BYTE = 4  # A number of 8 bytes takes about 32 as XML.


def read_workbook(source: Source, options: Options) -> pd.DataFrame:
    """Return the table on the chosen sheet, or on the only sheet that has one."""
    import openpyxl

    with source.open() as stream, tempfile.TemporaryDirectory() as tmp, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it drops.
        with blaming_damage("This Excel file"):
            unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
            check_room(unpacked / XML_PER_BYTE)
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            names = [s.title for s in book.worksheets if source.sheet is not None or _has_table(s)]
        require(names, "No sheet holds a table of two rows and two columns.")
        name = pick(names, source.sheet, "sheets with a table")
        copy = Path(tmp) / "sheet.tsv"
        try:
            with blaming_damage("This Excel file"):
                _write_text(book[name], copy, options.decimal)
        except OSError as error:
            error.add_note(f"The sheet is copied to {tmp}: make room, or set TMPDIR.")
            raise
        return read_text(on_disk(copy), dataclasses.replace(options, sep="\t", encoding="utf-8"))


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut the table short.
    return sheet.iter_rows(values_only=True)


def _has_table(sheet: Any) -> bool:
    first_rows = itertools.islice(_rows(sheet), SAMPLE_ROWS)
    return sum(sum(cell is not None for cell in row) > 1 for row in first_rows) > 1


def _write_text(sheet: Any, path: Path, decimal: str | None) -> None:
    """Write a sheet with its text in quotes, so that a header of digits shows as text."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", quoting=csv.QUOTE_NONNUMERIC)
        for row in _rows(sheet):
            writer.writerow(_spelled(cell, decimal) for cell in row)


def _spelled(cell: Any, decimal: str | None) -> Any:
    if isinstance(cell, float) and decimal == ",":
        return str(cell).replace(".", ",")
    return cell
