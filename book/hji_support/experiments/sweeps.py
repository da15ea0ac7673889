"""Running experiments, and storing their rows."""

from __future__ import annotations

import contextlib
import csv
import functools
import io
import itertools
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hji_support.utils.files import blaming_damage, replacing
from hji_support.utils.libraries import pd
from hji_support.utils.progress import progress, quiet
from hji_support.utils.resources import blas
from hji_support.utils.validation import require

Row = Mapping[str, Any]  # A setting, what a trial measured, or both together.
Trial = Callable[..., Row]
Key = tuple[str, ...]  # A setting's values, as the file spells them.

DIGITS = 6  # Stored of each measurement. Later ones differ between processors.
ROUNDING = 10.0 ** (1 - DIGITS)  # Storing changes a measurement by less than this share.
TASKS_PER_WAVE = 4  # For each worker. Enough to keep it busy, and little to lose to a kill.
BROKEN_WORKER = (
    "A worker died, or could not load the trial. Finished rows are saved. Pass n_jobs=1, or keep "
    "from the trial what cannot be pickled, such as a notebook's function under functools.cache."
)


class Ledger(NamedTuple):
    """The settings that a sweep asks for, and the rows that its file holds."""

    wanted: dict[Key, Row]
    stored: dict[Key, Row]


def _key(row: Row, names: Iterable[str]) -> Key:
    return tuple(str(row[name]) for name in names)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Wait until no other sweep writes this file. The system frees the lock of a killed one."""
    import filelock

    target = path.resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"))
    try:
        held = lock.acquire(blocking=False)
    except filelock.Timeout:
        print(f"Waiting for another sweep to finish with {path}.", file=sys.stderr, flush=True)
        held = lock.acquire()
    with held:
        yield


def _read_ledger(path: Path, settings: Sequence[Row]) -> Ledger:
    """Read a sweep's file, if there is one. Refuse it if writing it back would lose anything."""
    require(len(settings), "There is nothing to run: pass at least one setting.")
    names = list(settings[0])
    alike = all(set(setting) == set(names) for setting in settings)
    require(alike, f"Give every setting the same keys as the first, {names}.")
    wanted = {_key(setting, names): setting for setting in settings}

    content = path.read_bytes() if path.exists() else b""
    whole_lines, _, unfinished = content.rpartition(b"\n")  # A kill can cut the last line short.
    with blaming_damage(str(path), "Mend it, or choose another file."):
        reader = csv.DictReader(io.StringIO(whole_lines.decode("utf-8-sig")), strict=True)
        rows = list(reader)
        last = next(csv.reader([unfinished.decode(errors="replace")]), [])
        columns = list(reader.fieldnames or [])
        require(len(set(columns)) == len(columns), "two columns have one name")
        require(not any(None in row for row in rows), "a row is longer than the header")

    other = f"{path} holds a sweep with other settings: choose another file."
    if not columns:  # At most the start of a header may be there.
        header = ",".join(names).encode()
        require(header.startswith(content) or content.startswith(header), other)
        return Ledger(wanted, {})
    require(set(names) <= set(columns), other)
    stored: dict[Key, Row] = {_key(row, names): row for row in rows}
    require(
        all(stored[_key(row, names)] == row for row in rows),
        f"{path} has rows that {names} do not tell apart. Give the settings all the keys that "
        "wrote it, or choose another file.",
    )
    require(
        len(last) < len(columns) or _key(dict(zip(columns, last, strict=False)), names) in wanted,
        f"The last row of {path} may be cut short, and these settings would not run it again. "
        "End it with a line break if it is whole, or else delete it.",
    )
    return Ledger(wanted, stored)


def _line(cells: Iterable[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)  # Given another line end, it leaves a \r in a cell unquoted.
    return text.getvalue().removesuffix("\r\n").encode() + b"\n"


def _write_rows(path: Path, rows: Sequence[Row]) -> list[str]:
    """Replace a CSV file, so that a kill leaves the old one or the new. Return its columns."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(_line(columns))
        file.writelines(_line(map(row.get, columns)) for row in rows)
    return columns


def _read_table(path: Path, settings: Sequence[Row]) -> pd.DataFrame:
    """Return a sweep's rows, in which text such as "NA", or a setting such as "007", stays text."""
    text = {name for row in settings for name, value in row.items() if isinstance(value, str)}
    missing = {name: ["", "nan"] for name in pd.read_csv(path, nrows=0) if name not in text}
    return pd.read_csv(
        path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=missing
    )


def _run_trial(trial: Trial, setting: Row) -> Row:
    with blas().limit(limits=1), quiet():  # The number of threads would change the last digits.
        found = trial(**setting)
    row = {name: str(value) for name, value in setting.items()}
    for name, value in found.items():
        if name in setting:
            message = f"The trial measures {name!r}, which is also a setting: rename one of them."
            require(value == setting[name], message)
        else:
            row[name] = f"{value:.{DIGITS}g}" if isinstance(value, float) else value
    return row


def _run_trials(trial: Trial, settings: Sequence[Row], n_jobs: int) -> Iterator[Row]:
    """Yield each row as soon as the active joblib back end hands it over."""
    import joblib

    run = functools.partial(_run_trial, trial)
    backend, _ = joblib.parallel.get_active_backend()
    try:
        if backend.supports_return_generator:
            workers = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
            yield from workers(map(joblib.delayed(run), settings))
        elif joblib.effective_n_jobs(n_jobs) == 1:
            yield from map(run, settings)
        else:  # The multiprocessing back end returns only whole lists, and cannot pickle a closure.
            portable = joblib.wrap_non_picklable_objects(run, keep_wrapper=False)
            calls = map(joblib.delayed(portable), settings)
            size = TASKS_PER_WAVE * joblib.effective_n_jobs(n_jobs)
            with joblib.Parallel(n_jobs, batch_size=1) as workers:
                while wave := list(itertools.islice(calls, size)):
                    yield from workers(wave)
    except BrokenExecutor as error:
        error.add_note(BROKEN_WORKER)
        raise


def _agrees(value: Any, stored: str, tolerance: float) -> bool:
    """Say whether a fresh measurement matches the cell that stores it, rounding allowed for."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return stored == ("" if value is None else str(value))
    try:
        number = float(stored or "nan")
    except ValueError:
        return False
    return bool(np.isclose(float(value), number, ROUNDING, tolerance, equal_nan=True))


def sweep(
    trial: Trial, settings: Sequence[Row], path: str | Path, *, n_jobs: int = -1
) -> pd.DataFrame:
    """Run ``trial(**setting)`` for each setting that the CSV file `path` lacks.

    A setting is a dict of numbers and strings, its seed among them, and a trial returns
    a dict of measurements. Each row is saved as it arrives, so a killed sweep resumes.
    The work goes to `n_jobs` workers of the active joblib back end. That of
    multiprocessing delivers a few rows for each worker at a time. Returns all rows,
    those of other settings too. A file whose rows the settings' keys cannot tell apart is refused.
    A second sweep on the same file waits for the first, by a hidden lock file beside it.
    """
    path = Path(path).expanduser()
    with _locked(path):
        wanted, rows = _read_ledger(path, settings)
        for key, setting in wanted.items():
            if not any(cell for name, cell in rows.get(key, {}).items() if name not in setting):
                rows.pop(key, None)  # A row that holds no measurement is run again.
        lacking = [setting for key, setting in wanted.items() if key not in rows]
        columns: list[str] = []
        with progress(path.stem, len(lacking), delay=1) as bar:
            for row in _run_trials(trial, lacking, n_jobs):
                rows[_key(row, settings[0])] = row
                if columns and set(row) <= set(columns):
                    with path.open("ab") as file:
                        file.write(_line(map(row.get, columns)))
                else:  # Writing afresh makes the header, and drops a line that a kill cut short.
                    columns = _write_rows(path, list(rows.values()))
                bar.update()
        _write_rows(path, [rows[key] for key in wanted | rows])
        return _read_table(path, settings)


def stored_sweep(
    trial: Trial,
    settings: Sequence[Row],
    path: str | Path,
    recheck: Iterable[Row],
    tolerance: float = 0.01,
) -> pd.DataFrame:
    """Return a finished `sweep`'s rows, and assert that the settings in `recheck` give theirs.

    If the environment variable HJI_REPRODUCE names a folder, the whole sweep is first
    run there, and then replaces `path`.
    """
    path = Path(path).expanduser()
    if folder := os.environ.get("HJI_REPRODUCE"):
        journal = Path(folder, path.name)
        sweep(trial, settings, journal)
        fresh = _read_ledger(journal, settings)
        _write_rows(path, [fresh.stored[key] for key in fresh.wanted])
    ledger = _read_ledger(path, settings)
    complete = ledger.wanted.keys() == ledger.stored.keys()
    assert complete, f"{path} has other settings: run `make reproduce`."
    for setting in recheck:
        key = _key(setting, settings[0])
        require(key in ledger.stored, f"{setting} is not among the settings: recheck one that is.")
        row = ledger.stored[key]
        for name, value in trial(**setting).items():
            same = name in row and _agrees(value, row[name], tolerance)
            assert same, f"{path} is stale: {setting} gives {name} {value}. Run `make reproduce`."
    return _read_table(path, settings)
