"""The reader's `stored_sweep`, which runs an edited experiment at a small size.

The chapters of the reader's copy call this one. It notices an edit by comparing the trial's code,
and every value that the code uses, with those of the book's own trial.
"""

import ast
import dis
import inspect
import json
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

import hji_core as hji

#: For each file of rows, a program that builds the book's trial, and the chapter's earlier files.
RECIPES = "experiments.json"
#: The keys that number the random draws. A setting with none of them may have a "number" instead.
DRAWS = ["repeat", "seed", "family"]
FEWEST_DRAWS = 2  # For a standard error.
PATIENCE = 20  # Seconds, after which no further draw is begun.

#: For each file whose rows the reader's have replaced, what to say above a figure or a table.
notices: dict[str, str] = {}


def globals_read(code: CodeType) -> set[str]:
    """Return the global names that `code` reads, those of its inner functions too."""
    steps = dis.get_instructions(code)
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return names.union(*map(globals_read, inner))


def fingerprint(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """Reduce a value to plain data, which are equal if it is. Comments and layout do not count.

    A function of the notebook brings in all that it uses. `within` holds those that led here.
    """
    if any(value is outer for outer in within):
        return "recursion"
    inner = partial(fingerprint, within=(*within, value))
    if isinstance(value, CodeType):
        steps = [step for step in dis.get_instructions(value) if step.opname != "NOP"]
        arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
        return arguments, [(step.opname, inner(step.argval)) for step in steps]
    if isinstance(value, FunctionType) and value.__globals__.get("__name__") == "__main__":
        names = sorted(globals_read(value.__code__) & set(value.__globals__))
        used = {name: value.__globals__[name] for name in names}
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return inner([value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used])
    if isinstance(value, type) and value.__module__ == "__main__":
        members = vars(value).items()
        own = {name: member for name, member in members if not name.startswith("_")}
        return inner([getattr(value, "_field_defaults", None), own])
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, property):
        return inner(value.fget)
    if isinstance(value, Mapping):
        return [(inner(key), inner(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [inner(type(value)), *map(inner, value)]
    if type(value).__module__ == "__main__":
        return inner([type(value), vars(value)])
    if hasattr(value, "__wrapped__"):
        return inner(inspect.unwrap(value))
    if isinstance(value, ModuleType | FunctionType | type):  # A library's, so both sides share it.
        return id(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv()
    if isinstance(value, np.ndarray):
        return value.shape, inner(value.tolist()) if value.dtype == object else value.tobytes()
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    return joblib.hash(value)


def build_trial(recipe: str) -> Callable[..., Any]:
    namespace: dict[str, Any] = {"__name__": "__main__", "read_csv": pd.read_csv}
    # One at a time, as IPython does. Python compiles a call otherwise if it sees the import too.
    for statement in ast.parse(recipe).body:
        exec(compile(ast.Module([statement], []), "recipe", "exec"), namespace)
    return namespace["TRIAL"]


def is_edited(trial: Callable[..., Any], recipe: str) -> bool:
    books = fingerprint(build_trial(recipe))
    try:
        return fingerprint(trial) != books
    except Exception:  # It uses something that cannot be compared, which the book's does not.
        return True


def by_draw(settings: Sequence[Mapping[str, Any]]) -> list[int]:
    """Number each setting, from 0, among those that differ from it only in their random draw."""
    counters = [name for name, value in settings[0].items() if isinstance(value, int | np.integer)]
    names = [name for name in DRAWS if name in counters] or list({"number"} & set(counters))
    order = sorted(range(len(settings)), key=lambda i: [settings[i][name] for name in names])
    counts: Counter[str] = Counter()
    ranks = [0] * len(settings)
    for i in order:
        case = str([value for name, value in settings[i].items() if name not in names])
        ranks[i] = counts[case]
        counts[case] += 1
    return ranks


def run_small(trial: Callable[..., Any], settings: Sequence[Any]) -> pd.DataFrame:
    """Run the first few draws of every case, and keep no file."""
    ranks = by_draw(settings)
    n_draws = max(ranks) + 1
    deadline = time.monotonic() + PATIENCE
    with tempfile.TemporaryDirectory() as folder:
        for count in range(min(FEWEST_DRAWS, n_draws), n_draws + 1):
            chosen = [row for row, rank in zip(settings, ranks, strict=True) if rank < count]
            rows = hji.sweep(trial, chosen, Path(folder, "yours.csv"), n_jobs=1)  # For Binder.
            if time.monotonic() > deadline:
                break
    return rows


def label(path: str) -> None:
    """Say so if the rows of `path`, which is the last sweep above this cell, are the reader's."""
    if path in notices:
        print(notices[path])


def stored_sweep(
    trial: Callable[..., Any],
    settings: Sequence[Any],
    path: str,
    recheck: Iterable[Any],
    tolerance: float = 0.01,
) -> pd.DataFrame:
    """Return the book's rows, or a few fresh ones if this sweep or one above it was edited."""
    if not settings:
        raise ValueError("There is nothing to run: pass at least one setting.")
    book = json.loads(Path(RECIPES).read_text("utf-8")).get(path, {})
    earlier = book.get("earlier", [])
    notices.pop(path, None)
    if book and not notices.keys() & earlier and not is_edited(trial, book["recipe"]):
        with suppress(AssertionError, ValueError):  # Other settings, or an edited library.
            return hji.stored_sweep(trial, settings, path, recheck, tolerance)
    print("The experiment was edited, so it is run at a small size. This can take a few minutes.")
    rows = run_small(trial, settings)
    yours = [Path(file).name for file in earlier if file in notices]
    yours.append(f"{Path(path).name} ({len(rows):,} of {len(settings):,} settings)")
    notices[path] = (
        f"YOUR OWN RUN, in place of {', '.join(yours)}.\n"
        "The text, the captions and the rows of any other file are the book's."
    )
    label(path)
    return rows
