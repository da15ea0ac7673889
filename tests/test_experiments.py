"""Editing an experiment in the reader's copy. To notice an edit needs no solve."""

import ast
import copy
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import experiment
import matplotlib.pyplot as plt
import nbformat
import pandas as pd
import pytest
import seaborn as sns
from lab import readers_copy
from recipes import analyse, analyse_all, needed, recipes, sweeps_in

ROOT = Path(__file__).parents[1]
CHAPTERS = sorted(p.stem for p in ROOT.glob("book/*.ipynb") if "hji.stored_sweep(" in p.read_text())
# In the others, each table is written for the cases that its text discusses.
OPEN_GRIDS = """
    case1_hidden case2_samples case3_students direction equal_tuning graphical joint smooth verdict
    weights
""".split()
SMALL = """
import hji_core as hji
SCALE = {"a": 1, "b": 2}
SCALE["b"] += 1
unused = print("Drawn")
def error(kind, power=1):
    return SCALE[kind] ** power * OFFSET
OFFSET = 10
def trial(kind, seed):
    return {"error": error(kind)}
settings = [{"kind": kind, "seed": seed} for kind in "ab" for seed in range(10)]
first = hji.stored_sweep(trial, settings, "first.csv", settings[:1])
second = hji.stored_sweep(lambda kind, seed: {"error": 0}, settings, "second.csv", [])
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    for name, content in readers_copy(ROOT).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


@pytest.fixture
def lab(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(experiment, "notices", {})
    return folder


def code(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


def source_of(chapter):
    """Return the chapter's cells without its checks."""
    cells = code(ROOT / f"book/{chapter}.ipynb")
    return [cell.source for cell in cells if "remove-cell" not in cell.metadata.get("tags", [])]


def numbers(node):
    """Yield the numbers that are settings, which an array's axes and slices are not."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        yield node
    elif not isinstance(node, ast.Slice) and getattr(node, "arg", None) != "axis":
        for child in ast.iter_child_nodes(node):
            yield from numbers(child)


def edits(nodes):
    """Change each number in `nodes` in turn, and yield where it is."""
    for node in nodes:
        for part in numbers(node):
            old = part.value
            part.value = old / 2 if isinstance(old, float) and old else abs(old - 1)
            yield f"{old} to {part.value} in {ast.unparse(node)[:300]}"
            part.value = old


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Store the rows of SMALL, and return a function that runs it after a reader's edit."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiment, "PATIENCE", 0)
    monkeypatch.setattr(experiment, "notices", {})
    exec(re.sub(r'stored_(sweep.*csv").*', r"\1, n_jobs=1)", SMALL), {})
    book = {path: {"recipe": recipe} for path, recipe in recipes([SMALL]).items()}
    book["second.csv"]["earlier"] = ["first.csv"]
    Path(experiment.RECIPES).write_text(json.dumps(book))

    def run(old="", new=""):
        namespace = {"__name__": "__main__", "experiment": experiment}
        exec(SMALL.replace(old, new).replace("hji.stored", "experiment.stored"), namespace)
        return namespace

    return run


@pytest.mark.parametrize(
    ("old", "new", "errors"),
    [
        ('"b": 2', '"b": 4', [10, 10, 50, 50]),  # The rechecked row does not move.
        ("+= 1", "+= 2", [10, 10, 40, 40]),
        ("power=1", "power=2", [10, 10, 90, 90]),
        ("** power *", "** power +", [11, 11, 13, 13]),
        ("first =", "SCALE.update(b=7)\nfirst =", [10, 10, 70, 70]),
        ('"ab"', '"b"', [30, 30]),
    ],
)
def test_an_edit_gives_the_readers_rows_until_it_is_undone(small, capsys, old, new, errors):
    stored = Path("first.csv").read_bytes()
    edited = small(old, new)
    assert edited["first"].error.tolist() == errors and len(edited["second"]) == len(errors)
    assert capsys.readouterr().out.count("YOUR OWN RUN") == 2
    undone = small()
    experiment.label("second.csv")
    assert len(undone["first"]) == len(undone["second"]) == 20
    assert capsys.readouterr().out == "Drawn\n" and Path("first.csv").read_bytes() == stored


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("    return SCALE", '    """Mine."""\n\n    # A remark.\n    return SCALE'),
        ("Drawn", "Redrawn"),
        ("OFFSET = 10", "OFFSET = 5 * 2"),
    ],
)
def test_what_changes_no_row_is_no_edit(small, old, new):
    assert len(small(old, new)["first"]) == 20 and not experiment.notices


def test_a_small_run_takes_every_case_and_spreads_over_the_families():
    settings = [
        {"number": number, "family": family, "repeat": repeat}
        for number in (5, 9)
        for family in range(2)
        for repeat in range(2)
    ]
    assert experiment.by_draw(settings) == [0, 2, 1, 3] * 2


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_a_chapter_needs_nothing_of_its_checks_and_asserts_nothing_of_its_rows(chapter):
    nodes = [node for cell in source_of(chapter) for node in ast.parse(cell).body]
    statements = analyse_all(nodes)
    whole = [ast.parse(cell.source) for cell in code(ROOT / f"book/{chapter}.ipynb")]
    lost = set().union(*(analyse(cell).writes for cell in whole))
    lost -= set().union(*(analyse(node).writes for node in nodes))
    sweeps = {place for place, node in enumerate(nodes) if sweeps_in(node)}
    for place, (node, statement) in enumerate(zip(nodes, statements, strict=True)):
        assert not statement.reads & lost, statement.source
        if any(isinstance(part, ast.Assert) for part in ast.walk(node)):
            assert not needed(statements, statement.reads, place) & sweeps, statement.source


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_each_number_of_each_trial_is_noticed(lab, chapter):
    n_noticed = 0
    tried = set()
    for recipe in recipes(source_of(chapter)).values():
        books = experiment.fingerprint(experiment.build_trial(recipe))
        assert not experiment.is_edited(experiment.build_trial(recipe), recipe)
        tree = ast.parse(recipe)
        settings = [
            node
            for node in tree.body
            if isinstance(node, ast.FunctionDef) or any(map(str.isupper, analyse(node).writes))
        ]
        settings = [node for node in settings if ast.unparse(node) not in tried]
        tried |= set(map(ast.unparse, settings))
        used = names_used(experiment.build_trial(recipe))
        for edit in edits([node for node in settings if analyse(node).writes & used]):
            try:
                trial = experiment.build_trial(ast.unparse(tree))
            except (ValueError, IndexError, KeyError):  # The edit is itself a mistake.
                continue
            assert experiment.fingerprint(trial) != books, edit
            n_noticed += 1
    assert n_noticed


def names_used(trial):
    """Return the names that the trial's text leads to, through the functions that it calls."""
    used, waiting = {trial.__name__}, [trial]
    while waiting:
        for name in experiment.globals_read(waiting.pop().__code__) - used:
            used.add(name)
            if getattr(trial.__globals__.get(name), "__globals__", None) is trial.__globals__:
                waiting.append(trial.__globals__[name])
    return used


class NothingToRun(Exception):
    """An edit left no setting at all, which the real sweep refuses too."""


class Pretence:
    """Stands in for the sweeps of a chapter, with stored measurements in place of solves."""

    def __init__(self, namespace):
        self.namespace = namespace

    def stored_sweep(self, trial, settings, path, *_, **__):
        if not settings:
            raise NothingToRun
        ranks = experiment.by_draw(settings)
        rows = pd.DataFrame([row for row, rank in zip(settings, ranks, strict=True) if rank < 2])
        stored = pd.read_csv(path).drop(columns=rows.columns)
        measured = stored.sample(len(rows), replace=True, random_state=0).reset_index(drop=True)
        self.namespace[trial.__name__] = lambda *_, **__: measured.iloc[0].to_dict()
        return rows.join(measured)


@pytest.mark.parametrize("chapter", OPEN_GRIDS)
@pytest.mark.filterwarnings("ignore")
def test_a_chapter_runs_to_its_end_after_an_edit_to_any_number_of_a_grid(lab, monkeypatch, chapter):
    tree = ast.parse("\n".join(source_of(chapter)).replace("hji.stored_sweep(", "stored_sweep("))
    statements = analyse_all(tree.body)
    sweeps = {place for place, found in enumerate(statements) if "stored_sweep" in found.reads}
    sources = [needed(statements, found.reads, place) for place, found in enumerate(statements)]
    after = sweeps | {place for place, needs in enumerate(sources) if needs & sweeps}
    to_run = sorted(after.union(*(sources[place] for place in after)))
    grids = set().union(*(needed(statements, ["settings"], place) for place in sweeps))
    trials = "\n".join(recipes(source_of(chapter)).values())
    grids = [place for place in sorted(grids) if statements[place].source not in trials]
    monkeypatch.setattr(sns, "lineplot", quick_lineplot)
    monkeypatch.setattr(plt, "show", lambda: None)

    def run(places, namespace):
        namespace["stored_sweep"] = Pretence(namespace).stored_sweep
        for place in places:
            exec(compile(ast.Module([tree.body[place]], []), chapter, "exec"), namespace)
        plt.close("all")

    before = {"__name__": "__main__"}
    run([place for place in to_run if place < grids[0]], before)
    rest = [place for place in to_run if place >= grids[0]]
    n_run = 0
    for edit in edits([tree.body[place] for place in grids]):
        try:
            run(rest, copy.copy(before))
        except NothingToRun:
            continue
        except Exception as error:
            pytest.fail(f"{error!r}, after {edit}")
        n_run += 1
    assert n_run


def quick_lineplot(rows, *, x, y, ax, hue=None, **_):
    assert len(rows[[x, y]]), "An empty panel"
    ax.plot([], label=hue)
    ax.legend()


def run_for_real(lab, chapter, old="", new="", ending=""):
    """Run a chapter of the copy in IPython after an edit, and return what each cell printed."""
    cells = [cell.source for cell in code(lab / f"{chapter}.ipynb")]
    assert any(old in cell for cell in cells)
    script = "\nprint('NEXT CELL')\n".join(cell.replace(old, new) for cell in cells)
    Path("run.ipy").write_text(f"import experiment\nexperiment.PATIENCE = 0\n{script}\n{ending}")
    command = [sys.executable, "-m", "IPython", "--HistoryManager.enabled=False", "run.ipy"]
    env = os.environ | {"MPLBACKEND": "Agg"}
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout.split("NEXT CELL")


def test_a_cheap_lifting_spoils_pgl_from_three_hidden_nodes_and_all_is_labelled(lab):
    ending = """
books = pd.read_csv("results/case1_authors.csv")
both = paper.merge(books, on=list(settings[0]))
moved = both[abs(both.error_x - both.error_y) > 0.05]
assert set(moved.method) == {"PGL"} and moved.H.min() == 3 and len(every) < 400
"""
    printed = run_for_real(lab, "case1_hidden", ".get(H, 3.79)", ".get(H, 0.01)", ending)
    cells = code(lab / "case1_hidden.ipynb")
    first = next(n for n, cell in enumerate(cells) if "stored_sweep" in cell.source)
    for cell, text in zip(cells[first:], printed[first:], strict=True):
        assert "YOUR OWN RUN" in text or not cell.outputs


def test_a_chapter_that_is_not_edited_shows_the_books_rows(lab):
    ending = "assert len(paper) == len(pd.read_csv('results/case1_authors.csv'))"
    assert "YOUR" not in "".join(run_for_real(lab, "case1_hidden", ending=ending))
