"""Reading numbers and missing values as people spell them."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from hji_support.utils.libraries import pd
from hji_support.utils.types import Array
from hji_support.utils.validation import require

# These are missing in any column. The next could also name a condition, such as no treatment.
NO_LABEL = {"", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "<NA>", "#N/A"}
NO_NUMBER = {label.lower() for label in NO_LABEL} | {
    *["none", "nil", "missing", "n.a.", "n.a", "n/d", "nd", "n.d.", "-nan", "nan(ind)", r"\n"],
    *["-", "--", "---", "–", "—", ".", "..", "...", "…", "?", "*", ":", "-nan(ind)"],
    *["#na", "#n/a n/a", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"],
    *["1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"],
}
GROUPING = " '’\u00a0\u202f\u2009"  # These set off thousands, whatever the decimal mark.


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    """Match 1234.5, 1,234.5, the Indian 1,23,456.7, 1.2e3, Fortran's 1.2D+03 and infinity."""
    thousand = rf"[{grouping}]\d{{3}}"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{thousand})+|[1-9]\d?(?:[{grouping}]\d\d)+{thousand}"
    point = r"\.\d*" if decimal == "." else r",\d+"
    exponent = r"(?:e[-+−]?\d+|d[-+]\d+)?"
    number = rf"(?:(?:{whole})(?:{point})?|[{decimal}]\d+){exponent}"
    return re.compile(rf"[-+−–]?(?:{number}|inf|infinity)", re.IGNORECASE)


PATTERNS = {".": _pattern(".", GROUPING + ","), ",": _pattern(",", GROUPING + ".")}
SIGNS = {"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys(GROUPING, "")
PLAIN = {
    ".": str.maketrans(SIGNS | {",": ""}),
    ",": str.maketrans(SIGNS | {".": "", ",": "."}),
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in NO_NUMBER


def number(cell: str, decimal: str) -> float | None:
    """Return a cell's number, NaN if it is missing, or None if it is other text."""
    cell = cell.strip()
    if PATTERNS[decimal].fullmatch(cell):
        with contextlib.suppress(ValueError):  # The pattern takes Turkish İ and ı for an i.
            return float(cell.translate(PLAIN[decimal]))
    return math.nan if is_missing(cell) else None


def is_number(cell: str) -> bool:
    """Say whether a stripped cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in PATTERNS.values())


def numbers(cells: Sequence[str], decimal: str) -> tuple[Array, list[int]]:
    """Return the cells as numbers, and the positions of those that are other text."""
    joined = "\0".join(cells)
    # Python would read the label 1_2 as twelve, and 1.234 as a fraction beside decimal commas.
    simple = "_" not in joined and (decimal == "." or "." not in joined)
    plain = cells if decimal == "." else joined.replace(",", ".").split("\0")
    simple = simple and len(plain) == len(cells)
    if simple:
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, plain), float, len(plain)), []
    found = [_float(cell) for cell in plain] if simple else [None] * len(cells)
    found = [number(c, decimal) if v is None else v for c, v in zip(cells, found, strict=True)]
    return np.array(found, dtype=float), [i for i, value in enumerate(found) if value is None]


def _float(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def integers(text: pd.Series, decimal: str) -> pd.Series:
    """Return a column of text as numbers with all their digits, if it holds nothing else."""
    if any(number(cell, decimal) is None for cell in text.dropna()):
        return text
    plain = [
        None if is_missing(cell) else cell.translate(PLAIN[decimal]) for cell in text.fillna("")
    ]
    try:
        whole = [None if cell is None else int(re.sub(r"\.0*$", "", cell)) for cell in plain]
    except ValueError:
        return pd.Series(plain, dtype=object).astype(float)
    if None not in whole:
        return pd.Series(whole)
    fits = all(abs(value) <= np.iinfo(np.int64).max for value in filter(None, whole))
    return pd.Series(whole, dtype="Int64" if fits else object)


def find_decimal(blocks: Iterable[Sequence[str]], separator: str) -> str:
    """Return the decimal mark, looking through blocks of cells until some cell settles it."""
    doubtful = None
    for cells in blocks:
        votes = {".": 0, ",": 0}
        for cell in (cell.strip() for cell in cells if "." in cell or "," in cell):
            marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and ("," in cell or separator == ";"):  # Semicolons go with either mark.
                doubtful = doubtful or cell
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark])
    require(not doubtful, f"{doubtful!r} may hold thousands or decimals: set decimal='.' or ','.")
    return "."
