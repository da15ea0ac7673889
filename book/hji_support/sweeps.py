"""Running experiments, and storing their rows."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hji_support.checks import require
from hji_support.runtime import blas, progress

if TYPE_CHECKING:
    import pandas as pd


Trial = Callable[..., Mapping[str, Any]]


def _run_trial(trial: Trial, setting: Mapping[str, Any]) -> dict[str, Any]:
    with blas().limit(limits=1):  # The number of threads would change the last digits.
        found = trial(**setting)
    return {**setting, **{k: f"{v:.6g}" if isinstance(v, float) else v for k, v in found.items()}}


def _write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Replace a CSV file, so that a kill leaves either the old one or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".tmp").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    path.with_suffix(".tmp").replace(path)


def _read_rows(path: Path, settings: Sequence[Mapping[str, Any]]) -> tuple[dict, dict]:
    """Return the wanted settings and the stored rows, both keyed by the setting as text."""
    require(len(settings), "There is nothing to run: pass at least one setting.")
    names = list(settings[0])
    whole_lines = path.read_bytes().rpartition(b"\n")[0] if path.exists() else b""
    rows = list(csv.DictReader(io.StringIO(whole_lines.decode())))
    message = f"{path} holds a sweep with other settings: choose another file."
    require(not rows or set(names) <= set(rows[0]), message)
    wanted = {tuple(str(setting[name]) for name in names): setting for setting in settings}
    return wanted, {tuple(row[name] for name in names): row for row in rows}


def sweep(
    trial: Trial, settings: Sequence[Mapping[str, Any]], path: str | Path, *, n_jobs: int = -1
) -> pd.DataFrame:
    """Run ``trial(**setting)`` for each setting that the CSV file `path` lacks.

    A setting is a dict of numbers and strings, its seed among them, and a trial returns
    a dict of measurements. Each row is saved as it arrives, so a killed sweep resumes.
    The work goes to `n_jobs` workers of the active joblib backend. Returns all rows.
    """
    import pandas as pd
    from joblib import Parallel, delayed

    path = Path(path)
    wanted, stored = _read_rows(path, settings)
    tasks = [delayed(_run_trial)(trial, wanted[key]) for key in wanted if key not in stored]
    rows = list(stored.values())
    workers = Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
    with progress(path.stem, len(tasks), delay=1) as bar:
        for count, row in enumerate(workers(tasks)):
            rows.append(row)
            if count == 0:  # This also drops a line that a kill cut short.
                _write_rows(path, rows)
            else:
                with path.open("a", newline="", encoding="utf-8") as file:
                    csv.DictWriter(file, list(rows[0]), lineterminator="\n").writerow(row)
            bar.update()
    _write_rows(path, list((wanted | _read_rows(path, settings)[1]).values()))
    return pd.read_csv(path)


def stored_sweep(
    trial: Trial,
    settings: Sequence[Mapping[str, Any]],
    path: str | Path,
    recheck: Iterable[Mapping[str, Any]],
    tolerance: float = 0.01,
) -> pd.DataFrame:
    """Load a finished `sweep`, and assert that the settings in `recheck` still give their rows.

    If the environment variable HJI_REPRODUCE names a folder, the whole sweep is first
    run there, and then replaces `path`.
    """
    import pandas as pd

    path = Path(path)
    if folder := os.environ.get("HJI_REPRODUCE"):
        sweep(trial, settings, Path(folder, path.name))
        wanted, fresh = _read_rows(Path(folder, path.name), settings)
        _write_rows(path, [fresh[key] for key in wanted])
    wanted, stored = _read_rows(path, settings)
    assert wanted.keys() == stored.keys(), f"{path} has other settings: run `make reproduce`."
    table = pd.read_csv(path)
    for setting in recheck:
        row = table.iloc[list(stored).index(tuple(str(setting[name]) for name in settings[0]))]
        for name, value in trial(**setting).items():
            same = value == row[name] or np.isclose(value, row[name], 0, tolerance, equal_nan=True)
            assert same, f"{path} is stale: {setting} gives {name} {value}. Run `make reproduce`."
    return table
