"""Stability selection: how often each edge is found again in random halves of the rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.cleaning import Cleaned, clean
from hji_support.results.record import EDGE_THRESHOLD, kept_edges
from hji_support.results.result import Result
from hji_support.tables.alignment import Tables
from hji_support.tables.recordings import Recording
from hji_support.utils.progress import progress, quiet
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import require

Fitter = Callable[[list[Cleaned]], Result]

FEWEST_SUBJECTS = 4  # A factor with fewer levels, such as sex, is no unit to resample.


def check_options(count: int, seed: int, n_jobs: int) -> None:
    """Refuse now what would otherwise fail only after the main fit."""
    require(isinstance(count, int | np.integer) and count >= 0, "Make resamples ≥ 0.")
    require(
        n_jobs is None or (isinstance(n_jobs, int | np.integer) and n_jobs != 0),
        f"Make n_jobs a number of workers, or -1 for all cores, not {n_jobs!r}.",
    )
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Make seed an integer ≥ 0, not {seed!r}.") from error


def _half(recording: Recording, rng: np.random.Generator) -> NDArray[np.intp]:
    """Return a random half of the rows in their order, or all rows of half of the subjects."""
    units = np.arange(len(recording.values))
    if recording.design is not None and len(recording.design.sizes) >= FEWEST_SUBJECTS:
        units = recording.design.levels
    count = units.max() + 1
    return np.flatnonzero(np.isin(units, rng.choice(count, count // 2, replace=False)))


def _halves(tables: Tables, independent: bool, rng: np.random.Generator) -> list[Cleaned]:
    """Return the covariance of a random half of each table."""
    halves = (recording.take(_half(recording, rng)) for recording in tables.recordings)
    return [clean(half.values, half.design, independent) for half in halves]


def _selected(fit: Fitter, halves: list[Cleaned]) -> Mask:
    with quiet():
        return kept_edges(fit(halves), EDGE_THRESHOLD)


def frequencies(
    fit: Fitter, tables: Tables, independent: bool, count: int, seed: int, n_jobs: int
) -> Array | None:
    """Return the share of `count` refits that select each edge, or None if there are none."""
    import joblib

    if not count:
        return None
    rng = np.random.default_rng(seed)
    with progress("resamples", count, delay=1) as bar:

        def tasks() -> Iterator[Any]:
            for _ in range(count):
                yield joblib.delayed(_selected)(fit, _halves(tables, independent, rng))
                bar.update()

        selected = joblib.Parallel(n_jobs, batch_size=1, pre_dispatch="n_jobs")(tasks())
    return np.mean(selected, axis=0)
