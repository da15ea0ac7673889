"""Finding which of a text table's first lines names the nodes, and where the samples begin."""

from __future__ import annotations

import collections
import dataclasses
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


def find_heading(rows: list[Row], header: int | str | None, quoted: set[int]) -> Heading:
    """Judge a file's first rows, none of them blank. `quoted` lists the lines that stand out so."""
    rows = [Row(row.line, [cell.strip() for cell in row.cells]) for row in rows]
    plain = [row for row in rows if not _is_comment(row)] or rows
    lower = plain[len(plain) // 2 :]  # Below any title, and so surely samples.
    extent = _usual_extent(lower)
    labels = _text_columns(lower, min(extent, JUDGED_COLUMNS))
    rows = [_without_comment_cell(row, extent, lower, labels) for row in rows]
    counts = {row.line: _count(row, labels, extent) for row in rows}
    if header == "auto":
        named = _find_names(rows, counts, lower, labels, quoted)
    else:
        named = next((row for row in rows if row.line == header), None)
        require(named or header is None, f"Line {header} is blank or past the end: {REMEDY}")
    if named:
        body = [row for row in rows if row.line > named.line]
        while body and _is_annotation(body[0], counts[body[0].line]):
            body = body[1:]
    else:
        body = rows[_first_unnamed_sample(rows, counts, extent) :]
    require(body, "It has no samples below its header.")
    samples = [row for row in body if not _is_comment(row)] or body
    names = _names(named, samples, extent, labels) if named else None
    width = max(len(names or []), *(len(row.cells) for row in samples))
    return Heading(names, body[0].line, width, _text_columns(samples, width))


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%", "//")) and not is_missing(row.cells[0])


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


def _without_comment_cell(row: Row, extent: int, lower: list[Row], labels: frozenset[int]) -> Row:
    """Join a lone comment sign, as in "# a b c", to the next cell, unless it heads a counter."""
    if row.cells[0] not in ("#", "%") or _extent(row) < 2:
        return row
    if _extent(row) == extent and _starts_with_labels(lower, labels):
        return row
    return Row(row.line, [f"# {row.cells[1]}", *row.cells[2:]])


def _uncommented(cells: list[str]) -> list[str]:
    """Remove the sign that makes a line a comment, but not a # that other names begin with too."""
    first = cells[0]
    sign = "# " if first.startswith("# ") else "#"
    if not first.startswith(sign) or any(cell.startswith(sign) for cell in cells[1:]):
        return cells
    return [first[1:].strip() or first, *cells[1:]]


def _count(row: Row, labels: frozenset[int], extent: int) -> Counts:
    cells = _uncommented(row.cells) if _is_comment(row) else row.cells
    judged = [cell for i, cell in enumerate(cells[:JUDGED_COLUMNS]) if i not in labels]
    if len(labels) == JUDGED_COLUMNS:
        judged = cells[extent - 1 :]
    return Counts(
        filled=sum(map(bool, cells)),
        numbers=sum(map(is_number, judged)),
        words=sum(map(_is_word, judged)),
    )


def _is_units(row: Row) -> bool:
    cells = [cell for cell in _uncommented(row.cells) if not is_missing(cell)]
    initials = all(len(cell) == 1 for cell in cells) and len(set(cells)) == len(cells)
    known = sum(bool(UNIT.fullmatch(cell)) for cell in cells)
    return not initials and 3 * known >= 2 * len(cells) and any(map(_is_word, cells))


def _is_rule(row: Row) -> bool:
    """Say whether a row only underlines the header."""
    return all(re.fullmatch(r"(:?[-=_+]{3,}:?)?", cell) for cell in row.cells)


def _is_annotation(row: Row, count: Counts) -> bool:
    """Say whether a row just below the header describes the nodes, as units do."""
    if _is_rule(row):
        return True
    no_measure = not count.numbers or all(c == "1" for c in row.cells if is_number(c))
    return no_measure and (count.words > 1 or (count.words == 1 and _is_units(row)))


def _find_names(
    rows: list[Row],
    counts: dict[int, Counts],
    lower: list[Row],
    labels: frozenset[int],
    quoted: set[int],
) -> Row | None:
    """Return the row of names, or None if the table starts with a sample."""
    filled = sorted(counts[row.line].filled for row in lower)
    fullest = filled[-1]
    extent = _usual_extent(lower)
    first = _first_full_sample(rows, counts, filled[len(filled) // 2])
    above = [
        row
        for row in rows[:first]
        if counts[row.line].words and counts[row.line].filled > max(1, fullest / 2)
        if not _is_rule(row)
        # A comment is a header only if it has a word for each column.
        if not _is_comment(row) or abs(_extent(row) - extent) <= len(labels)
    ]
    worded = [row for row in above if counts[row.line].words > counts[row.line].numbers]
    if worded:
        return _likeliest(worded, counts)
    body = [row for row in rows[first:] if not _is_comment(row)]
    if above:  # Numbers and a few words: "time, 400, 410", or a sample with a slip in it.
        row = above[-1]
        require(
            _is_word(row.cells[0]) or _signs_of_names(row, body, labels, quoted),
            f"Line {row.line} holds both numbers and text: correct it, or {REMEDY}",
        )
        return row
    start = _first_unnamed_sample(rows, counts, extent, comments=True)
    row = rows[start]
    for title in rows[:start][-1:]:
        count = counts[title.line]
        require(
            _is_comment(title) or count.numbers or count.words < 2 or title.line < row.line - 1,
            f"Line {title.line} has too few names for the columns below: check sep=, or {REMEDY}",
        )
    body = [other for other in rows[start + 1 :] if not _is_comment(other)]
    if body and _has_corner(row, body, labels):
        return row
    signs = _signs_of_names(row, body, labels, quoted)
    require(signs != 1, f"Line {row.line} may hold numbered nodes or a sample: {REMEDY}")
    return row if signs else None


def _first_full_sample(rows: list[Row], counts: dict[int, Counts], usual: int) -> int:
    """Return the position of the first row of numbers that is as full as most rows."""
    for position, row in enumerate(rows):
        count = counts[row.line]
        if count.numbers and not count.words and count.filled >= usual:
            return position
    return len(rows) // 2


def _first_unnamed_sample(
    rows: list[Row], counts: dict[int, Counts], extent: int, comments: bool = False
) -> int:
    """Return the position of the first row that is no title, in a table with no header."""
    for position, row in enumerate(rows):
        count = counts[row.line]
        wide = count.filled > max(1, extent / 2)
        gapped = len(row.cells) >= extent and (count.numbers or all(map(is_missing, row.cells)))
        if _is_comment(row):
            if comments and count.numbers >= extent:  # Such as "# 1 2 3", which may be names.
                return position
        elif wide or (gapped and not count.words):
            return position
    return 0


def _likeliest(worded: list[Row], counts: dict[int, Counts]) -> Row:
    """Choose the header among rows of words, leaving aside titles, comments and units."""
    fullest = max(counts[row.line].filled for row in worded)
    worded = [
        row
        for row in worded
        if counts[row.line].filled == fullest
        # A header may lack the name above the rows' labels, and so have one cell fewer.
        or (counts[row.line].filled == fullest - 1 and not _is_title(row, worded))
    ]
    worded = [worded[0], *(row for row in worded[1:] if not _is_units(row))]
    worded = [row for row in worded if not _is_comment(row)] or worded[-1:]
    lines = [row.line for row in worded]
    require(
        len(worded) == 1,
        f"Lines {some(lines)} all look like headers: {REMEDY} Text just below it, such as units, "
        "is then skipped.",
    )
    return worded[0]


def _is_title(row: Row, worded: list[Row]) -> bool:
    """Say whether a blank line sets a row apart from the last row of words."""
    later = [other for other in worded if other.line > row.line]
    return bool(later and row.cells[0]) and later[-1].line - row.line > len(later)


def _column(rows: list[Row], i: int) -> list[str]:
    return [row.cells[i] for row in rows if i < len(row.cells) and is_number(row.cells[i])]


def _starts_with_labels(body: list[Row], labels: frozenset[int]) -> bool:
    values = rough_values(_column(body, 0))
    return 0 in labels or counts_rows(values[np.isfinite(values)])


def _has_corner(row: Row, body: list[Row], labels: frozenset[int]) -> bool:
    """Say whether a row of numbers starts with a heading, or a gap, above the rows' labels."""
    corner = row.cells[0]
    if not all(row.cells[1 : _extent(row)]) or not _starts_with_labels(body, labels):
        return False
    if not corner or len(row.cells) == len(body[0].cells) - 1:
        return all(other.cells[0] for other in body)
    if is_number(corner) or any(other.cells[0] == corner for other in body):
        return False
    # Unlike the labels below it, a heading has no digit.
    numbered = all(re.search(r"\d", other.cells[0]) for other in body)
    heading = numbered or TIME_NAME.search(corner) or DATE.search(body[0].cells[0])
    return bool(heading) and not re.search(r"\d", corner)


def _signs_of_names(row: Row, body: list[Row], labels: frozenset[int], quoted: set[int]) -> int:
    """Count the signs that a row of numbers is a header. One is a reason to ask, and two decide."""
    cells = _uncommented(row.cells)[:JUDGED_COLUMNS]
    used = [i for i, cell in enumerate(cells) if i not in labels and is_number(cell)]
    marks = 2 if row.line in quoted else int(_is_comment(row))
    return anomaly_score([cells[i] for i in used], [_column(body, i) for i in used], marks)


def _names(header: Row, body: list[Row], extent: int, labels: frozenset[int]) -> list[str]:
    """Return a name for each column that has one."""
    names = _uncommented(header.cells)[: _extent(header)]
    # R leaves out the cell above the rows' labels.
    short = len(names) == extent - 1 and len(header.cells) < len(body[-1].cells)
    return ["", *names] if short and _starts_with_labels(body, labels) else names
