"""Noticing what a table's owner may not mean: identifiers, and codes for missing values."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hji_support.tables.conversion import PIVOT, some
from hji_support.utils.libraries import pd

IDENTIFIER = re.compile(
    r"(subj(ect)?|sub|participant|patient|person|respondent|animal|mouse|site|batch|family"
    r"|node|variable|item|channel)"
    r"[ _.-]?(id|no|nr|num(ber)?|code)?|[ps]?id|.*[ _.-]id|id[ _.-].*|.*(?-i:[a-z]I[Dd])",
    re.IGNORECASE,
)

CODE = re.compile(r"-[1-9]|-?(9*[6-9]|6+|7+|8+)(\.9+)?")  # As surveys and loggers spell a gap.
CODE_ROWS = 20_000  # A frequent code shows in this many rows, spread over the table.
FEWEST_REPEATS = 3  # A rarer value is an outlier, which the cleaning names.
MOST_CODES = 5  # At one end of a scale, for refused, does not know, and so on.
CODE_GAP = 0.25  # Of the other values' range. A gap so wide sets a likely spelling apart.
MANY_LEVELS = 10  # With fewer, a far value that is not spelled as a code may be a dose.
SPIKE = 10  # A code amid other values is this many times as frequent as those beside it,
BESIDE = 3  # of which so many are counted on either side.


def _identifies(name: Any, column: pd.Series) -> bool:
    """Say whether a column of whole numbers is named as a subject, a batch or the like."""
    named = isinstance(name, str) and IDENTIFIER.fullmatch(name.strip())
    return bool(
        named and column.dtype.kind in "fiu" and not (column.dropna().to_numpy(float) % 1).any()
    )


def identifier_notes(table: pd.DataFrame, covariates: dict[Any, pd.Series]) -> Iterator[str]:
    """Name the numeric identifiers that would be taken for nodes, or be given a slope."""
    for name, column in table.items():
        if _identifies(name, column):
            yield (
                f"Node {name!r} looks like an identifier, and was kept. Drop it or, if its rows "
                "belong together, make it text with astype(str) and name it in covariates=. "
                + PIVOT
            )
    for name, column in covariates.items():
        if _identifies(name, column) and column.nunique() > 2:
            yield (
                f"Covariate {name!r} looks like an identifier, but holds numbers, so it was given "
                "a slope. For a mean for each level, make it text with astype(str)."
            )


def _spelled(value: Any) -> str:
    return str(value).removesuffix(".0")


def _codes_on_top(levels: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    """Return the last of a node's sorted values, if they recur and stand apart from the rest."""
    for count in range(min(MOST_CODES, len(levels) - 2), 0, -1):
        if counts[-count:].sum() < FEWEST_REPEATS:
            break
        rest, last = np.split(levels.astype(float), [-count])
        gap = abs(last[0] - rest[-1])
        if gap < 2 * abs(np.diff(rest)).min():
            continue
        if all(CODE.fullmatch(_spelled(value)) for value in levels[-count:]):
            if gap > CODE_GAP * np.ptp(rest) or last.max() < 0 <= rest.min():
                return levels[-count:]
        elif count == 1 and len(rest) > MANY_LEVELS and gap > np.ptp(rest):
            return levels[-1:]
    return levels[:0]


def _codes(column: NDArray[Any]) -> set[Any]:
    """Return the values of a node that look like codes: apart at either end, or in a spike."""
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if counts.max(initial=0) == 1 and (levels % 1).all():  # Measurements, of which none recurs.
        return set()
    codes = {*_codes_on_top(levels, counts), *_codes_on_top(levels[::-1], counts[::-1])}
    for i in np.flatnonzero((counts >= SPIKE) & (abs(levels) >= 10) & (len(levels) > MANY_LEVELS)):
        if CODE.fullmatch(_spelled(levels[i])):
            if counts[i] >= SPIKE * np.median(counts[max(i - BESIDE, 0) : i + BESIDE + 1]):
                codes.add(levels[i])
    return codes


def code_notes(values: NDArray[Any], nodes: list[Any], label: str) -> Iterator[str]:
    """Name the frequent values that probably stand for gaps, such as -999, or 99 among ratings."""
    sample = values[:: len(values) // CODE_ROWS + 1]
    found = {node: _codes(column) for node, column in zip(nodes, sample.T, strict=True)}
    if codes := sorted(set().union(*found.values())):
        yield (
            f"Nodes {some(filter(found.get, nodes))} of {label} often hold "
            f"{', '.join(map(_spelled, codes[:MOST_CODES]))}, unlike their other values. If that "
            "is a code for missing, replace it with NaN, and pass missing='keep'."
        )
