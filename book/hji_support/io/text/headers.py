"""Finding which of a text table's first lines names the nodes, and where the samples begin."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from hji_support.io.text.anomaly import anomaly_score, rough_values
from hji_support.io.text.numerals import is_missing, is_number
from hji_support.tables.conversion import some
from hji_support.tables.row_labels import DATE, TIME_NAME, counts_rows
from hji_support.utils.validation import require

JUDGED_COLUMNS = 60  # These show what a line is, however wide the table.
JUDGED_ROWS = 50  # These show what a column is. Reading it corrects a mistake.
REMEDY = "set header= to the line with the names, counting from 0, or to None."

_UNIT = (
    r"[yzafpnuµμmcdhkMG]?(V|A|W|T|Hz|Pa|bar|g|m|s|l|L|mol|M|N|J|K|S|Ohm|Ω|Wh|rad|lx|Gy|Sv|U|IU)"
    r"|°|[°º]? ?[CF]|deg ?[CF]?|%|‰|pp[mbt]|dB|bpm|rpm|mmHg|psi|sec|min|h|hr|d|ft|in|kn|1"
    r"|a\.? ?u\.?|counts?|units?|px|RH|UTC"
)
UNIT = re.compile(rf"[\[(].*[\])]|({_UNIT})(\^?-?[123²³])?([ /*·.]+({_UNIT})(\^?-?[123²³])?)*")
ALMOST_NUMBER = re.compile(r"\([\d.,]+\)|[\d.,]+-|[<>] ?[\d.,]+")  # A faulty sample, not a name.


class Row(NamedTuple):
    """A record of the file: the line that it starts on, counted from 0, and its cells."""

    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class Heading:
    """The names, if there are any, the first line of samples, and what the columns hold."""

    names: list[str] | None
    start: int
    width: int
    text_columns: frozenset[int]

    def name(self, i: int) -> int | str:
        """Return a column's name, or its number if there is no header."""
        return i if self.names is None else "".join(self.names[i : i + 1])


class Counts(NamedTuple):
    """How many cells of a row are filled, and how many of its signals are numbers or words."""

    filled: int
    numbers: int
    words: int


class Top:
    """A file's first rows, none of them blank. `quoted` lists the lines that stand out so."""

    def __init__(self, rows: list[Row], quoted: set[int]) -> None:
        rows = [Row(row.line, [cell.strip() for cell in row.cells]) for row in rows]
        plain = _without_comments(rows) or rows
        self.lower = plain[len(plain) // 2 :]  # Below any title, and so surely samples.
        self.extent = _usual_extent(self.lower)
        self.labels = _text_columns(self.lower, min(self.extent, JUDGED_COLUMNS))
        self.rows = list(map(self._without_comment_cell, rows))
        self.quoted = quoted

    def heading(self, header: int | str | None) -> Heading:
        """Return the heading whose names are on the line `header`, which "auto" finds."""
        if header == "auto":
            named = self._find_names()
        else:
            named = next((row for row in self.rows if row.line == header), None)
            require(named or header is None, f"Line {header} is blank or past the end: {REMEDY}")
        if named:
            below = (row for row in self.rows if row.line > named.line)
            body = list(itertools.dropwhile(self._is_annotation, below))
        else:
            body = self.rows[self._first_unnamed_sample() :]
        require(body, "It has no samples below its header.")
        samples = _without_comments(body) or body
        names = self._names(named, samples) if named else None
        width = max(len(names or []), *(len(row.cells) for row in samples))
        return Heading(names, body[0].line, width, _text_columns(samples, width))

    def _without_comment_cell(self, row: Row) -> Row:
        """Join a lone comment sign, as in "# a b c", to the next cell, unless it heads labels."""
        if row.cells[0] not in ("#", "%") or _extent(row) < 2:
            return row
        if _extent(row) == self.extent and self._starts_with_labels(self.lower):
            return row
        return Row(row.line, [f"# {row.cells[1]}", *row.cells[2:]])

    def _count(self, row: Row) -> Counts:
        cells = _uncommented(row.cells) if _is_comment(row) else row.cells
        judged = [cell for i, cell in enumerate(cells[:JUDGED_COLUMNS]) if i not in self.labels]
        if len(self.labels) == JUDGED_COLUMNS:
            judged = cells[self.extent - 1 :]
        return Counts(
            filled=sum(map(bool, cells)),
            numbers=sum(map(is_number, judged)),
            words=sum(map(_is_word, judged)),
        )

    def _is_annotation(self, row: Row) -> bool:
        """Say whether a row just below the header describes the nodes, as units do."""
        count = self._count(row)
        no_measure = not count.numbers or all(c == "1" for c in row.cells if is_number(c))
        described = count.words > 1 or (count.words == 1 and _is_units(row))
        return _is_rule(row) or (no_measure and described)

    def _find_names(self) -> Row | None:
        """Return the row of names, or None if the table starts with a sample."""
        filled = sorted(self._count(row).filled for row in self.lower)
        first = self._first_full_sample(usual=filled[len(filled) // 2])
        above = [
            row
            for row in self.rows[:first]
            if self._count(row).words and self._count(row).filled > max(1, filled[-1] / 2)
            if not _is_rule(row)
            # A comment is a header only if it has a word for each column.
            if not _is_comment(row) or abs(_extent(row) - self.extent) <= len(self.labels)
        ]
        if not above:
            return self._numbered_names()
        if worded := [row for row in above if self._count(row).words > self._count(row).numbers]:
            return self._likeliest(worded)
        row = above[-1]  # Numbers and a few words: "time, 400, 410", or a sample with a slip in it.
        body = _without_comments(self.rows[first:])
        require(
            _is_word(row.cells[0]) or self._signs_of_names(row, body),
            f"Line {row.line} holds both numbers and text: correct it, or {REMEDY}",
        )
        return row

    def _numbered_names(self) -> Row | None:
        """Return the first row of numbers if it names the nodes, or None if it is a sample."""
        start = self._first_unnamed_sample(comments=True)
        row = self.rows[start]
        for title in self.rows[:start][-1:]:
            count = self._count(title)
            require(
                _is_comment(title) or count.numbers or count.words < 2 or title.line < row.line - 1,
                f"Line {title.line} has too few names for the columns below: check sep=, or "
                + REMEDY,
            )
        body = _without_comments(self.rows[start + 1 :])
        if body and self._has_corner(row, body):
            return row
        signs = self._signs_of_names(row, body)
        require(signs != 1, f"Line {row.line} may hold numbered nodes or a sample: {REMEDY}")
        return row if signs else None

    def _first_full_sample(self, usual: int) -> int:
        """Return the position of the first row of numbers that is as full as most rows."""
        for position, count in enumerate(map(self._count, self.rows)):
            if count.numbers and not count.words and count.filled >= usual:
                return position
        return len(self.rows) // 2

    def _first_unnamed_sample(self, comments: bool = False) -> int:
        """Return the position of the first row that is no title, in a table with no header."""
        for position, row in enumerate(self.rows):
            count = self._count(row)
            wide = count.filled > max(1, self.extent / 2)
            gapped = count.numbers or all(map(is_missing, row.cells))
            if _is_comment(row):
                if comments and count.numbers >= self.extent:  # "# 1 2 3" may be names.
                    return position
            elif wide or (gapped and not count.words and len(row.cells) >= self.extent):
                return position
        return 0

    def _likeliest(self, worded: list[Row]) -> Row:
        """Choose the header among rows of words, leaving aside titles, comments and units."""
        fullest = max(self._count(row).filled for row in worded)
        worded = [
            row
            for row in worded
            if self._count(row).filled == fullest
            # A header may lack the name above the rows' labels, and so have one cell fewer.
            or (self._count(row).filled == fullest - 1 and not _is_title(row, worded))
        ]
        worded = [worded[0], *(row for row in worded[1:] if not _is_units(row))]
        worded = _without_comments(worded) or worded[-1:]
        require(
            len(worded) == 1,
            f"Lines {some(row.line for row in worded)} all look like headers: {REMEDY} Text just "
            "below it, such as units, is then skipped.",
        )
        return worded[0]

    def _starts_with_labels(self, body: list[Row]) -> bool:
        values = rough_values(_column(body, 0))
        return 0 in self.labels or counts_rows(values[np.isfinite(values)])

    def _has_corner(self, row: Row, body: list[Row]) -> bool:
        """Say whether a row of numbers starts with a heading, or a gap, above the rows' labels."""
        corner = row.cells[0]
        if not all(row.cells[1 : _extent(row)]) or not self._starts_with_labels(body):
            return False
        if not corner or len(row.cells) == len(body[0].cells) - 1:
            return all(other.cells[0] for other in body)
        if is_number(corner) or any(other.cells[0] == corner for other in body):
            return False
        # Unlike the labels below it, a heading has no digit.
        numbered = all(re.search(r"\d", other.cells[0]) for other in body)
        heading = numbered or TIME_NAME.search(corner) or DATE.search(body[0].cells[0])
        return bool(heading) and not re.search(r"\d", corner)

    def _signs_of_names(self, row: Row, body: list[Row]) -> int:
        """Count the signs that a row of numbers is a header. One raises doubt, and two decide."""
        cells = _uncommented(row.cells)[:JUDGED_COLUMNS]
        used = [i for i, cell in enumerate(cells) if i not in self.labels and is_number(cell)]
        marks = 2 if row.line in self.quoted else int(_is_comment(row))
        return anomaly_score([cells[i] for i in used], [_column(body, i) for i in used], marks)

    def _names(self, header: Row, body: list[Row]) -> list[str]:
        """Return a name for each column that has one."""
        names = _uncommented(header.cells)[: _extent(header)]
        # R leaves out the cell above the rows' labels.
        short = len(names) == self.extent - 1 and len(header.cells) < len(body[-1].cells)
        return ["", *names] if short and self._starts_with_labels(body) else names


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%", "//")) and not is_missing(row.cells[0])


def _without_comments(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not _is_comment(row)]


def _uncommented(cells: list[str]) -> list[str]:
    """Remove the sign that makes a line a comment, but not a # that other names begin with too."""
    first = cells[0]
    sign = "# " if first.startswith("# ") else "#"
    if not first.startswith(sign) or any(cell.startswith(sign) for cell in cells[1:]):
        return cells
    return [first[1:].strip() or first, *cells[1:]]


def _extent(row: Row) -> int:
    """Return the number of cells up to the last that is filled."""
    return max((i + 1 for i, cell in enumerate(row.cells) if cell), default=0)


def _usual_extent(rows: list[Row]) -> int:
    """Return how far rows are filled, among those with the commonest number of cells."""
    [(length, _)] = collections.Counter(len(row.cells) for row in rows).most_common(1)
    return max(_extent(row) for row in rows if len(row.cells) == length)


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or ALMOST_NUMBER.fullmatch(cell))


def _text_columns(rows: list[Row], width: int) -> frozenset[int]:
    """Return the columns that hold more words than numbers."""
    found = set()
    step = math.ceil(len(rows) / JUDGED_ROWS)
    for i in range(width):
        cells = [row.cells[i] for row in rows[::step] if i < len(row.cells)]
        if all(map(is_number, cells[-4:])):  # A shortcut that nearly every column takes.
            continue
        if sum(map(_is_word, cells)) > sum(map(is_number, cells)):
            found.add(i)
    return frozenset(found)


def _is_units(row: Row) -> bool:
    cells = [cell for cell in _uncommented(row.cells) if not is_missing(cell)]
    initials = all(len(cell) == 1 for cell in cells) and len(set(cells)) == len(cells)
    known = sum(bool(UNIT.fullmatch(cell)) for cell in cells)
    return not initials and 3 * known >= 2 * len(cells) and any(map(_is_word, cells))


def _is_rule(row: Row) -> bool:
    """Say whether a row only underlines the header."""
    return all(re.fullmatch(r"(:?[-=_+]{3,}:?)?", cell) for cell in row.cells)


def _is_title(row: Row, worded: list[Row]) -> bool:
    """Say whether a blank line sets a row apart from the last row of words."""
    later = [other for other in worded if other.line > row.line]
    return bool(later and row.cells[0]) and later[-1].line - row.line > len(later)


def _column(rows: list[Row], i: int) -> list[str]:
    return [row.cells[i] for row in rows if i < len(row.cells) and is_number(row.cells[i])]
