"""Turning the rows of a text file into typed columns: numbers in one pass, and text in another."""

from __future__ import annotations

import collections
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hji_support.io.text.headers import Heading, Row
from hji_support.io.text.numerals import NO_LABEL, integers, number, numbers
from hji_support.utils.libraries import pd
from hji_support.utils.types import Array
from hji_support.utils.validation import require

Blocks = Callable[[], Iterator[list[Row]]]  # Each call reads the samples afresh.

EXACT_INTEGERS = 2**53  # A float holds every whole number up to this.


def _stray_error(row: Row, i: int, heading: Heading, decimal: str) -> ValueError:
    cell = row.cells[i].strip()
    remedy = "correct or remove it"
    if cell == heading.name(i):
        remedy = "the header comes twice, so give each table its own file"
    elif number(cell, "," if decimal == "." else ".") is not None:
        remedy = f"it does not fit decimal={decimal!r}, so write all numbers alike"
    return ValueError(
        f"Text {cell[:60]!r} in node {heading.name(i)!r}, row {row.line + 1}: {remedy}."
    )


def _numeric(blocks: Blocks, heading: Heading, decimal: str, capacity: int) -> dict[int, Array]:
    """Return the columns of numbers. Refuse text in one, unless it outnumbers them."""
    numeric = [i for i in range(heading.width) if i not in heading.text_columns]
    values = np.empty((len(numeric), capacity))
    length = 0
    strays = collections.Counter[int]()
    first_stray: dict[int, Row] = {}
    for block in blocks():
        found, others = numbers([row.cells[i] for row in block for i in numeric], decimal)
        require(length + len(block) <= capacity, "It grew while it was read: try again.")
        values[:, length : length + len(block)] = found.reshape(len(block), -1).T
        length += len(block)
        for row, slot in (divmod(position, len(numeric)) for position in others):
            strays[numeric[slot]] += 1
            first_stray.setdefault(numeric[slot], block[row])
    columns = dict(zip(numeric, values[:, :length], strict=True))
    for i, stray in first_stray.items():
        if strays[i] <= np.count_nonzero(~np.isnan(columns.pop(i))):
            raise _stray_error(stray, i, heading, decimal)
    return columns


def typed_table(blocks: Blocks, heading: Heading, decimal: str, capacity: int) -> pd.DataFrame:
    """Return the columns in their order, without those that have neither name nor values."""
    first = next(blocks(), [])
    require(first, "It has no samples below its header.")
    columns: dict[int, Any] = dict.fromkeys(range(heading.width))
    for i, column in _numeric(blocks, heading, decimal, capacity).items():
        cell, largest = first[0].cells[i], np.fmax.reduce(abs(column))
        fractional = re.search(rf"\d([{decimal}]0*[1-9]|[{decimal}0]*[eE])", cell)
        if np.isnan(largest) and heading.name(i) in ("", i):
            del columns[i]
        elif fractional or not EXACT_INTEGERS <= largest < np.inf:  # Else text keeps every digit.
            # A column that starts with 1.0 holds floats, even if all of them are whole.
            whole = decimal not in cell and largest < EXACT_INTEGERS and not (column % 1).any()
            columns[i] = column.astype(np.int64 if whole else float)
    column = np.empty(0)  # The last view of the first copy, which can now be freed.

    text: dict[int, list[pd.Series]] = {i: [] for i, found in columns.items() if found is None}
    for block in blocks() if text else ():
        for i, pieces in text.items():
            cells = (sys.intern(row.cells[i].strip()) for row in block)  # One copy of each label.
            pieces.append(pd.Series([None if cell in NO_LABEL else cell for cell in cells]))
    for i in text:
        columns[i] = integers(pd.concat(text[i], ignore_index=True), decimal)
    table = pd.DataFrame(columns)
    numeric = any(dtype.kind != "O" for dtype in table.dtypes)
    require(numeric, "It has no column of numbers: check sep=, decimal= and header=.")
    table.columns = (
        range(len(columns)) if heading.names is None else list(map(heading.name, columns))
    )
    return table
