"""Reading a table from delimited text, a block of rows at a time, so that little memory is used."""

from __future__ import annotations

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from hji_support.io.formats import BLOCK_BYTES, Source
from hji_support.io.text.columns import typed_table
from hji_support.io.text.decoding import legacy_encoding, unicode_encoding
from hji_support.io.text.headers import Heading, Row, Top
from hji_support.io.text.numerals import find_decimal, is_missing, is_number
from hji_support.tables.row_labels import DATE
from hji_support.utils.libraries import pd
from hji_support.utils.resources import NUMBER_BYTES, check_room
from hji_support.utils.validation import require

SEPARATORS = "\t;| ,"  # In a tie the earlier wins, since spaces and commas also occur in numbers.
SAMPLE_ROWS = 500  # The layout is judged from this many rows, or fewer if they are long.
FEWEST_ROWS = 24  # Even so, it takes this many to get past a title and to compare with.
BLOCK_CELLS = 2**14  # As Python strings, these take about a megabyte.
JUDGED_CHARACTERS = 2000  # The end of a long line shows its separator as well as the whole.
LONGEST_LINE = 2**24  # Room for a million nodes.


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user said of the layout. None, or "auto" for the header, leaves it to be found."""

    sep: str | None
    decimal: str | None
    encoding: str | None
    header: int | str | None


def read_text(source: Source, options: Options) -> pd.DataFrame:
    """Return a text file's table. Columns with no name are called "", or numbered if all are."""
    encoding = options.encoding or unicode_encoding(source.head())
    try:
        return _read(source, encoding, options)
    except UnicodeError as error:
        if options.encoding or encoding != "utf-8":
            message = f"Its text is damaged, or not {encoding}: name another encoding=."
            raise ValueError(message) from error
    return read_text(source, dataclasses.replace(options, encoding=legacy_encoding(source)))


def _layout(source: Source, encoding: str, options: Options) -> tuple[str, Heading]:
    """Find the separator and the heading from the first lines."""
    skipped = options.header if isinstance(options.header, int) else 0
    lines = _sample_lines(_lines(source, encoding, skipped))
    require(any(map(str.strip, lines)), "It is empty" + " from header= on" * bool(skipped) + ".")
    sep = _find_separator(lines, options.sep)
    rows = list(_split(lines, sep, skipped))
    require(rows, "It is empty.")
    return sep, Top(rows, _quoted_lines(lines, rows, skipped)).heading(options.header)


def _read(source: Source, encoding: str, options: Options) -> pd.DataFrame:
    sep, heading = _layout(source, encoding, options)
    capacity = _count_lines(source, encoding, heading.width)

    def blocks() -> Iterator[list[Row]]:
        rows = _split(_lines(source, encoding, heading.start), sep, heading.start)
        samples = _samples(rows, heading, sep)
        return iter(lambda: list(itertools.islice(samples, BLOCK_CELLS // heading.width + 1)), [])

    cells = ([cell for row in block for cell in row.cells] for block in blocks())
    return typed_table(blocks, heading, options.decimal or find_decimal(cells, sep), capacity)


def _lines(source: Source, encoding: str, start: int) -> Iterator[str]:
    with source.open() as raw, io.TextIOWrapper(raw, encoding) as text:
        for line in itertools.islice(iter(lambda: text.readline(LONGEST_LINE), ""), start, None):
            require(len(line) < LONGEST_LINE, "A line has no end: give each sample its own.")
            yield line.lstrip("\ufeff").rstrip("\x1a")


def _sample_lines(lines: Iterable[str]) -> list[str]:
    sample: list[str] = []
    length = 0
    for line in lines:
        sample.append(line)
        length += len(line)
        enough = length > BLOCK_BYTES and len(sample) >= FEWEST_ROWS
        if enough or len(sample) == SAMPLE_ROWS or length > LONGEST_LINE:
            break
    return sample


def _split(lines: Iterable[str], sep: str, start: int = 0) -> Iterator[Row]:
    """Split the lines that begin at line `start` into cells, and leave out the blank rows."""
    if sep == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    line = start
    try:
        for cells in reader:
            if start + reader.line_num > line + 1:
                _check_quotes(cells, sep, line)
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = start + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Row {line + 1} has a cell with no end: close its quote, or set sep=."
        ) from error


def _check_quotes(cells: list[str], sep: str, line: int) -> None:
    """Refuse a cell of several lines that has swallowed samples."""
    for cell in cells:
        for inner in cell.split("\n")[1:]:
            swallowed = sum(is_number(part.strip()) for part in inner.split(sep)) > 1
            require(not swallowed, f"Row {line + 1} opens a quote that runs on: close it.")


def _find_separator(lines: list[str], given: str | None) -> str:
    """Return the separator that leaves the most digits in cells that are numbers."""
    filled = [line for line in lines if re.search(r"\d", line)]
    ends = [line[-JUDGED_CHARACTERS:] for line in filled[len(filled) // 2 :][-FEWEST_ROWS:]]
    digits = dict.fromkeys([given] if given else SEPARATORS, 0)
    for sep in digits:
        for line in ends:
            for row in _split([line], sep):
                found = [cell for cell in row.cells if is_number(cell.strip())]
                digits[sep] += sum(map(str.isdigit, "".join(found))) * (len(row.cells) > 1)
    best = max(digits, key=lambda sep: digits[sep])
    example = (filled or [line for line in lines if line.strip()])[-1].strip()[:60]
    require(
        digits[best],
        f"No columns of plain numbers were found in lines such as {example!r}. Give each node a "
        "column, with no units in its cells, or set sep=.",
    )
    return best


def _quoted_lines(lines: list[str], rows: list[Row], start: int) -> set[int]:
    """Return the lines with every name in quotes, in a table whose samples have fewer quotes."""
    usual = max(line.count('"') for line in lines[len(lines) // 2 :])
    return {
        row.line
        for row in rows
        if lines[row.line - start].count('"') >= max(2 * sum(map(bool, row.cells)), usual + 1)
        if not any("," in cell for cell in row.cells)
    }


def _count_lines(source: Source, encoding: str, width: int) -> int:
    """Return an upper bound on the number of rows, having refused a table that is too large."""
    row_bytes = NUMBER_BYTES * width
    count = 1
    with source.open() as raw, io.TextIOWrapper(raw, encoding) as text:
        for index, block in enumerate(iter(lambda: text.read(4 * BLOCK_BYTES), "")):
            count += block.count("\n")
            if index == 0:  # The first block foretells the rest, so a refusal comes at once.
                share = len(block.encode(encoding, "replace")) / source.size
                check_room(row_bytes * count / min(share, 1))
            check_room(row_bytes * count)
    return count


def _samples(rows: Iterable[Row], heading: Heading, sep: str) -> Iterator[Row]:
    """Yield the rows of samples, all of one width, without comments or notes at the foot."""
    notes: list[Row] = []
    for row in rows:
        if "#" in row.cells[0] and _is_comment(row, heading):
            continue
        if _is_note(row) and len(notes) < SAMPLE_ROWS:
            notes.append(row)
            continue
        for sample in (*notes, row):  # Any notes were not at the foot after all.
            yield sample if len(sample.cells) == heading.width else _fitted(sample, heading, sep)
        notes.clear()


def _is_comment(row: Row, heading: Heading) -> bool:
    """Tell a comment from a row whose first cell is #N/A, a label such as #12, or Excel's ####."""
    first = row.cells[0].strip()
    if not first.startswith("#") or is_missing(first):
        return False
    may_be_sample = 0 in heading.text_columns or re.fullmatch(r"##+|#[A-Z/0!?]+", first)
    return not (may_be_sample and any(is_number(cell.strip()) for cell in row.cells[1:]))


def _is_note(row: Row) -> bool:
    """Say whether a row is one cell of prose, such as the source of the data."""
    if (len(row.cells) > 1 and row.cells[1]) or any(row.cells[2:]):
        return False
    first = row.cells[0].strip()
    prose = re.search(r"[^\W\d]{3}|^\D+$", first) and not DATE.match(first)
    return bool(prose) and not is_missing(first) and not is_number(first)


def _fitted(row: Row, heading: Heading, sep: str) -> Row:
    """Give a row the table's width, unless that would lose a cell or leave its column in doubt."""
    excess = len(row.cells) - heading.width
    require(
        not "".join(row.cells[heading.width :]).strip() and not (sep == " " and excess < 0),
        f"Row {row.line + 1} has {len(row.cells)} cells, in a table of {heading.width} columns: "
        "correct it, or set sep=.",
    )
    return Row(row.line, row.cells[: heading.width] + [""] * -excess)
