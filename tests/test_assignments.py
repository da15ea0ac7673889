"""Build the coursework in a copy of its folder, and mark a class as an instructor would."""

import csv
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import pytest
from handouts import page_text

ROOT = Path(__file__).parents[1]
SOURCES = ROOT / "book" / "assignments"
NAMES = ["one_graph", "hidden_nodes", "joint_inference", "wiener"]
SOLUTION = re.compile(r"# BEGIN SOLUTION.*?# END SOLUTION|^[^\n]*# SOLUTION$", re.S | re.M)
QUICK_ANSWER = """
import numpy as np
def apply_filter(S, taps, X):
    return sum(h * (X @ np.linalg.matrix_power(S, i).T) for i, h in enumerate(taps))
"""

# Each entry is the question, the text of the model answer, the slip, and the marks it costs.
MISTAKES = {
    "one_graph": [
        ("q1_filter", "heard @ S.T", "heard @ S", 5),
        ("q2_design", "increasing=True", "increasing=False", 15),
        ("q3_projection", "abs(spectrum[:, None] - spectrum) < 1e-8", "np.eye(len(S))", 10),
        ("q4_my_errors", "(repaired - mine.exact[0])", "(repaired - mine.exact[0], 2)", 10),
        ("q5_freedom", "np.triu(allowed)", "np.triu(np.ones(C.shape), 1)", 7),
        ("q6_fit", 'cp.norm(C @ S - S @ C, "fro")', "cp.sum(cp.abs(C @ S - S @ C))", 10),
        ("q7_my_misfits", "np.linalg.norm(R)", "np.linalg.norm(R) ** 2", 10),
    ],
    "hidden_nodes": [
        ("q1_terms", "node]) for node in hidden", "node]) for node in sorted(hidden)", 5),
        (
            "q2_false_pairs",
            "np.outer(linked[node], linked[node])",
            "(np.outer(A[node], A[node]) > 0)",
            8,
        ),
        ("q3_shrink", "np.where(lengths > 0, lengths, 1)", "lengths", 3),
        ("q4_explain", "gamma / 8)", "gamma)", 15),
        ("q5_critical", "4 * np.linalg.norm(D", "2 * np.linalg.norm(D", 10),
        ("q6_costs", "power * (S + delta) ** (power - 1)", "1 / (S + delta)", 10),
        ("q7_recover", "cp.norm(P, axis=0)", "cp.norm(P, axis=1)", 10),
        ("q8_my_optima", "[S.sum() + 20", "[S.sum() / 2 + 20", 10),
    ],
    "joint_inference": [
        (
            "q1_pull",
            "    move = np.clip(",
            "    a, b = a.clip(0), b.clip(0)\n    move = np.clip(",
            9,
        ),
        ("q2_disagreement", "B = standardise(C)", "B = C", 5),
        ("q3_joint", "range(k + 1, K)", "range(K)", 15),
        ("q4_my_optima", "30, 50) for b", "50, 30) for b", 10),
        (
            "q5_challenge",
            "return reweighted(logarithm(C), 3 * related_pairs(logarithm(C)))",
            "return abs(standardise(C)) * (1 - np.eye(9))",
            40,
        ),
    ],
    "wiener": [
        ("q2_whittle", "np.sum(np.log(p) + power / p)", "np.sum((p - power) ** 2)", 12),
        ("q3_wiener", "gain = response * power", "gain = abs(response) * power", 8),
        ("q4_fill", "np.diag(C - gains @ C[working])", "np.diag(C - gains @ C[working]) + 1", 10),
        ("q5_sensors", "noise)[1].sum()", "noise)[1].max()", 15),
        ("q1_periodogram", "abs(spectrum[:, None] - spectrum) < 1e-8", "np.eye(len(S))", 8),
        ("q6_my_errors", "** 2) for X in cleaned", "** 2) ** 0.5 for X in cleaned", 10),
    ],
}

# The challenge's bands, each with an answer that has one idea more than the last. The retuned
# answers have weights that do better on the problems labelled "tuning", and no new idea.
LADDER = {
    "no program": ("abs(standardise(C)) * (1 - np.eye(9))", 300, 0),
    "the chapter's weights": ("reweighted(standardise(C), np.full((4, 4), 3))", 300, 10),
    "retuned": ("reweighted(standardise(C), np.full((4, 4), 1))", 300, 10),
    "the logarithm": ("reweighted(logarithm(C), np.full((4, 4), 3))", 300, 25),
    "the logarithm, retuned": ("reweighted(logarithm(C), np.full((4, 4), 1))", 150, 25),
}  # The model answer, which leaves the unrelated graph alone, earns all 40.

# Each would earn marks on the first question, but for its use of the library.
SHORTCUTS = {
    "attribute": "import hji_core as hji\nbuild = lambda S, h: hji.graph_filter(S, h)",
    "from-import": "from hji_core import graph_filter as build",
    "partial": "import functools, hji_core\nbuild = functools.partial(hji_core.graph_filter)",
    "inner import": "def build(S, h):\n    import hji_core as x\n    return x.graph_filter(S, h)",
}
# This one reaches past hji_core, into its package.
SHORTCUTS["package"] = """
import numpy as np
from hji_support.utils.validation import require
def build(S, h):
    require(True, "")
    return sum(tap * np.linalg.matrix_power(S, i) for i, tap in enumerate(h))
"""
IN_THE_HANDOUT = """
import inspect, pathlib, sys
import pytest
import coursework as cw

assert cw.call(lambda: 1) == 1
modules = [module for name, module in sys.modules.items() if name.startswith("hji_")]
assert all(pathlib.Path.cwd() in pathlib.Path(module.__file__).parents for module in modules)
library = [member for module in modules for member in vars(module).values()]
functions = [f for f in library if inspect.isfunction(f) and f.__module__.startswith("hji_")]
assert len({function.__module__ for function in functions}) > 5
for function in functions:
    if not function.__closure__ and not inspect.isgeneratorfunction(function):
        with pytest.raises(RuntimeError, match="your own work"):
            cw.call(function)
assert cw.hji.graph_filter([[2.0]], [1, 1]) == 3
"""
ODD_IDS = ['=HYPERLINK("x")', "+1", "-1", "@sum(1)", "007", "1e5", "12345678901234567890"]


def run(root, script, *args):
    command = [sys.executable, "-B", root / "book" / "assignments" / script, *args]
    return subprocess.run(command, cwd=root, capture_output=True, text=True)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("course") / "clone"
    shutil.copytree(SOURCES, root / "book" / "assignments")
    shutil.copytree(ROOT / "book" / "hji_support", root / "book" / "hji_support")
    shutil.copy(ROOT / "hji_core.py", root)
    before = set(root.rglob("*"))
    built = run(root, "build.py")
    assert built.returncode == 0, built.stderr
    added = set(root.rglob("*")) - before - {root / "_build"}
    assert all(path.is_relative_to(root / "_build" / "assignments") for path in added)
    return root


def notebook(root, name, view, student_id, edits=()):
    """Return the handout or the model answer as text, with an ID and some edits."""
    book = nbformat.read(root / "_build" / "assignments" / name / view / f"{name}.ipynb", 4)
    for cell in book.cells:
        cell.source = re.sub(r"^STUDENT_ID = .*", f"STUDENT_ID = {student_id!r}", cell.source)
    for old, new in edits:
        (cell,) = (c for c in book.cells if c.cell_type == "code" and old in c.source)
        cell.source = cell.source.replace(old, new)
    return nbformat.writes(book)


def scratch(student_id, *cells):
    sources = [f"STUDENT_ID = {student_id!r}", *cells]
    return nbformat.writes(
        nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    )


def mark(root, name, batch, files, *options):
    """Mark the files, and return the rows by file name, or by ID where there is no file."""
    for file, text in files.items():
        (root / batch / file).parent.mkdir(parents=True, exist_ok=True)
        (root / batch / file).write_text(text, "utf-8")
    marked = run(root, "mark.py", name, batch, f"{batch} results", *options)
    assert marked.returncode == 0, marked.stderr
    with open(root / f"{batch} results" / "marks.csv", encoding="utf-8-sig", newline="") as stream:
        return {row["file"] or row["student_id"]: row for row in csv.DictReader(stream)}


@pytest.fixture(scope="module", params=NAMES)
def cohort(request, root):
    name = request.param
    slips = [(old, new) for _, old, new, _ in MISTAKES[name]]
    files = {
        "model": notebook(root, name, "autograder", "ab1234"),
        "blank": notebook(root, name, "student", "cd5678"),
        "slips": notebook(root, name, "autograder", "ef9012", slips),
    }
    # This student's numbers were computed for somebody else, and the challenge left to `solve`.
    copied = nbformat.reads(notebook(root, name, "autograder", "friend"), 4)
    copied.cells.append(nbformat.v4.new_code_cell('STUDENT_ID = "gh3456"'))
    copied.cells = [cell for cell in copied.cells if "my_method" not in cell.source]
    copied.cells.append(nbformat.v4.new_code_cell("def my_method(C): return hji.solve(C).graphs"))
    return name, mark(root, name, name, files | {"copied": nbformat.writes(copied)})


def losses(rows, file):
    questions = [column for column in rows[file] if re.match(r"q\d", column)]
    lost = {q: float(rows["model"][q]) - float(rows[file][q]) for q in questions}
    return {question: marks for question, marks in lost.items() if marks}


def test_model_answer_earns_full_marks(cohort):
    name, rows = cohort
    assert (rows["model"]["status"], rows["model"]["notes"]) == ("marked", "")
    assert float(rows["model"]["total"]) == 100
    if name == "joint_inference":
        assert 0 < float(rows["model"]["challenge_error"]) < float(rows["slips"]["challenge_error"])


def test_blank_notebook_earns_nothing(cohort):
    assert float(cohort[1]["blank"]["total"]) == 0


def test_mistakes_lose_the_right_marks(cohort):
    name, rows = cohort
    assert losses(rows, "slips") == {question: cost for question, _, _, cost in MISTAKES[name]}


def test_copied_numbers_and_a_borrowed_method_fail(root, cohort):
    name, rows = cohort
    lost = losses(rows, "copied")
    if name == "joint_inference":
        assert lost.pop("q5_challenge") == 40
        assert "your own work" in (root / f"{name} results/feedback/copied.txt").read_text()
    assert lost == {column: 10 for column in rows["model"] if "_my_" in column}


@pytest.mark.parametrize("rung", LADDER)
def test_each_band_of_the_challenge_needs_a_further_idea(root, rung):
    answer, gamma, marks = LADDER[rung]
    source = nbformat.read(SOURCES / "joint_inference.ipynb", 4).cells
    needed = ("import coursework", "def standardise", "def solve_joint", "def my_method")
    cells = [cell.source for cell in source if any(text in cell.source for text in needed)]
    cells[-1] = cells[-1].replace("beta, 300,", f"beta, {gamma},")
    work = scratch("ab1234", *cells, f"def my_method(C): return {answer}")
    row = mark(root, "joint_inference", rung, {"work": work})["work"]
    assert (row["status"], float(row["q5_challenge"])) == ("marked", marks)
    assert float(row["challenge_error"]) > 0


@pytest.mark.parametrize("name", [*NAMES, "project"])
def test_a_page_has_its_title_every_question_and_the_zip(root, name):
    page = page_text(root / "_build" / "assignments" / name / f"{name}.zip")
    title = (ROOT / f"book/handout_{name}.md").read_text("utf-8").splitlines()[0]
    assert page.startswith(f"{title}\n") and f'href="../handouts/{name}.zip"' in page
    source = nbformat.read(SOURCES / f"{name}.ipynb", 4).cells
    questions = [cell.source for cell in source if re.match(r"## W?\d", cell.source)]
    assert all(question in page for question in questions)
    marks = [int(re.search(r"\((\d+) marks\)", question)[1]) for question in questions]
    assert sum(marks) == (100 if name == "project" else 120)


@pytest.mark.parametrize("name", [*NAMES, "project"])
def test_handout_and_page_hold_no_solution_or_hidden_check(root, name):
    path = root / "_build" / "assignments" / name / f"{name}.zip"
    with zipfile.ZipFile(path) as archive:
        own = [file for file in archive.namelist() if not file.startswith("hji_")]
        files = {file: archive.read(file).decode() for file in own}
    cells = json.loads(files.pop(f"{name}.ipynb"))["cells"]
    handout = "\n".join([*("".join(cell["source"]) for cell in cells), *files.values()])
    handout += page_text(path)
    source, secrets = nbformat.read(SOURCES / f"{name}.ipynb", 4).cells, []
    for cell, after in zip(source, source[1:], strict=False):
        if cell.source.startswith(("# HIDDEN", "# IGNORE")):
            secrets += re.findall(r"^def \w+\(|^MARKING_LABEL", cell.source, re.M)
        elif cell.cell_type == "markdown" and after.source == "# END SOLUTION":
            secrets.append(cell.source)
        elif cell.cell_type == "code":
            lines = "\n".join(SOLUTION.findall(cell.source)).splitlines()
            secrets += [code for line in lines if len(code := line.split("#")[0].strip()) > 20]
    assert len(secrets) > (15 if name == "project" else 30)
    assert [secret for secret in secrets if secret in handout] == []
    assert not any(cell.get("outputs") for cell in cells)


def test_handout_carries_the_library_and_can_switch_off_each_module(root, tmp_path):
    shutil.unpack_archive(root / "_build/assignments/one_graph/one_graph.zip", tmp_path)
    subprocess.run([sys.executable, "-c", IN_THE_HANDOUT], cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", [*NAMES, "project"])
def test_source_was_executed_from_top_to_bottom(name):
    cells = [c for c in nbformat.read(SOURCES / f"{name}.ipynb", 4).cells if c.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(output.output_type == "error" for cell in cells for output in cell.outputs)


@pytest.fixture(scope="module")
def unruly(root):
    """Mark a class in which everything goes wrong. The first question is worth 15."""
    hint = """
import otter
result = otter.Notebook().check("q1_filter")
raise ValueError(result.summary())
"""
    files = {
        "a crash": scratch("crash", "import os; os._exit(1)", QUICK_ANSWER),
        "crash in a check": scratch(
            "check", QUICK_ANSWER, "import os\ndesign_taps = lambda *_: os._exit(1)"
        ),
        "crashes throughout": scratch("throughout", *["import os; os._exit(1)"] * 11),
        "broken cell": scratch("broken", "def f(:", "1 / 0", "raise SystemExit", QUICK_ANSWER),
        "input": scratch("input", "name = input('Your name? ')", QUICK_ANSWER),
        "magics": scratch("magics", "%matplotlib widget\n!touch ~/never\n" + QUICK_ANSWER),
        "hint": scratch("hint", "def apply_filter(S, taps, X): return X", hint),
        "no id": scratch(..., QUICK_ANSWER),
        "twin 1": scratch("Twin ", QUICK_ANSWER),
        "Some One_17/Copy of résumé (2).ipynb.txt": scratch("twin"),
        "typo": scratch(1243, QUICK_ANSWER),
        "corrupt": scratch("corrupt", QUICK_ANSWER)[:200],
        "empty": "",
        "other": notebook(root, "hidden_nodes", "student", "other"),
        "=1+1": scratch("formula"),
        ".ipynb_checkpoints/twin 1": scratch("twin"),
        "coursework.py": "",
        "hji_core.py": "",
        "hji_support/utils/validation.py": "",
    }
    files["magics"] = files["magics"].replace("~", str(root))
    for name, setup in SHORTCUTS.items():
        answer = "def apply_filter(S, taps, X): return X @ build(S, taps).T"
        files[name] = scratch(name, setup, answer, "assert build([[2.0]], [1, 1]) == 3")
    files |= {f"odd {i}": scratch(text) for i, text in enumerate(ODD_IDS)}
    roster = ["crash", "broken", "input", "magics", "TWIN", "1234", *SHORTCUTS]
    (root / "roster.txt").write_text("\n".join(roster))
    return mark(root, "one_graph", "unruly", files, "--roster", "roster.txt")


@pytest.mark.parametrize(
    ("file", "status", "total", "note"),
    [
        ("a crash", "marked with errors", "15", "crashed in code cell 2"),
        ("crash in a check", "marked with errors", "15", "crashed in the checks of q2_design"),
        ("crashes throughout", "crashed", "", "crashed in code cell 12"),
        ("broken cell", "marked with errors", "15", "ZeroDivisionError in code cell 3"),
        ("input", "marked with errors", "15", "EOFError in code cell 2"),
        ("magics", "marked", "15", ""),
        ("no id", "marked", "15", "no ID"),
        ("twin 1", "marked", "15", "ID used by 2 submissions"),
        ("Some One_17/Copy of résumé (2).ipynb.txt", "marked", "0", "ID used by 2 submissions"),
        ("typo", "marked", "15", "ID not on the roster"),
        ("1234", "no submission", "", ""),
        ("corrupt", "unreadable", "", "not a notebook"),
        ("empty", "unreadable", "", "not a notebook"),
        ("other", "wrong assignment", "", "this is hidden_nodes"),
    ],
)
def test_each_mishap_is_named(unruly, file, status, total, note):
    assert (unruly[file]["status"], unruly[file]["total"]) == (status, total)
    assert note in unruly[file]["notes"]


def test_clutter_and_shell_commands_are_skipped(root, unruly):
    assert not [file for file in unruly if "checkpoints" in file or file.endswith(".py")]
    assert not (root / "never").exists()


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_calling_the_library_earns_nothing(root, unruly, shortcut):
    assert (unruly[shortcut]["status"], unruly[shortcut]["total"]) == ("marked", "0")
    assert "your own work" in (root / "unruly results/feedback" / f"{shortcut}.txt").read_text()


def test_instant_check_gives_a_hint(root, unruly):
    feedback = (root / "unruly results/feedback/hint.txt").read_text("utf-8")
    assert "Does taps[0] multiply the identity?" in feedback


def test_student_text_stays_text(unruly):
    found = [unruly[f"odd {i}"]["student_id"] for i in range(len(ODD_IDS))]
    assert found == ["'" + text.lower() for text in ODD_IDS]
    assert unruly["'=1+1"]["student_id"] == "formula"


def test_an_endless_cell_costs_neither_the_other_answers_nor_the_other_students(root):
    files = {
        "a loop": scratch("loop", "import time\nwhile True: time.sleep(1)", QUICK_ANSWER),
        "b next": scratch("next", QUICK_ANSWER),
    }
    rows = mark(root, "one_graph", "endless", files, "--seconds", "10")
    endless = [rows["a loop"][column] for column in ("student_id", "status", "total", "notes")]
    assert endless == ["loop", "marked with errors", "15", "timed out in code cell 2"]
    assert rows["b next"]["total"] == "15"


def test_the_projects_model_answer_runs_on_a_students_own_data(root):
    work = notebook(root, "project", "autograder", "ab1234")
    row = mark(root, "project", "project", {"work": work})["work"]
    if "Could not download" in (root / "project results/feedback/work.txt").read_text("utf-8"):
        pytest.skip("The project cannot download its data: go online, or set HJI_DATA")
    assert (row["status"], row["total"]) == ("marked", "see final.csv")
    sheet = (root / "project results/written.csv").read_text("utf-8-sig")
    assert re.findall(r"of (\d+)", sheet) == ["15", "30", "30", "25"]
    assert merged(root, root / "project results", sheet.replace('""', "9")).returncode == 0
    assert "Final mark: 36" in (root / "project results/feedback/work.txt").read_text("utf-8")


@pytest.fixture(scope="module")
def essays(root):
    """Mark two students, of whom the first has answered W1, and return the results' folder."""
    work = nbformat.reads(notebook(root, "one_graph", "student", "ab1234"), 4)
    place = next(i for i, cell in enumerate(work.cells) if "## W1." in cell.source)
    work.cells[place + 1 : place + 1] = [
        nbformat.v4.new_markdown_cell("## W1. My answer\nBy Pythagoras."),
        nbformat.v4.new_markdown_cell("## 2. Both limits (4 marks)\n## Handing in\nThe rest."),
        nbformat.v4.new_code_cell("1", outputs=[nbformat.v4.new_output("stream", text="my share")]),
    ]
    second = next(cell for cell in work.cells if "## W2." in cell.source)
    second.source = f"Typed above.\n{second.source}\nTyped below."
    work.cells.insert(3, nbformat.v4.new_markdown_cell("## W2. Too early"))
    work.cells.append(nbformat.v4.new_code_cell("too_late = 1"))
    (root / "class.txt").write_text("ab1234\ncd5678\nabsent")
    files = {"a": nbformat.writes(work), "b": scratch("cd5678", QUICK_ANSWER)}
    mark(root, "one_graph", "essays", files, "--roster", "class.txt")
    return root / "essays results"


def test_written_answers_are_gathered_by_question_below_the_rubric(essays):
    first, second = (nbformat.read(essays / f"written/W{n}.ipynb", 4) for n in (1, 2))
    nbformat.validate(first)
    model, one, two = re.split(r"Submission \d", nbformat.writes(first))
    assert "| Marks | For |" in model and "the squares add" in model
    assert "By Pythagoras" in one and "my share" in one and "W2" not in one
    assert "Nothing was found" in two
    assert "Pythagoras" not in nbformat.writes(second)
    assert model.index("| Marks |") < model.index("# Model answer") < model.index("the squares add")
    assert first.metadata.kernelspec.name == "python3"
    assert "The rest." in one and "Typed above." in one
    assert "Typed below." in nbformat.writes(second)


def test_what_fits_no_question_is_shown_and_noted(essays):
    unplaced = [cell.source for cell in nbformat.read(essays / "written/unplaced.ipynb", 4).cells]
    assert unplaced[1:] == ["---\n# Submission 1", "## W2. Too early", "too_late = 1"]
    assert (essays / "marks.csv").read_text("utf-8").count("text outside the questions") == 1
    assert (essays / "written/W2.ipynb").read_text("utf-8").count("unplaced.ipynb") == 1


def test_a_question_about_a_figure_comes_with_the_students_own(root):
    work = nbformat.reads(notebook(root, "hidden_nodes", "student", "ab1234"), 4)
    unrun = nbformat.writes(work)
    drawing = next(cell for cell in work.cells if "mine.graphs, estimates" in cell.source)
    drawing.outputs = [nbformat.v4.new_output("display_data", {"image/png": "TUlORQ=="})]
    mark(root, "hidden_nodes", "figures", {"a": nbformat.writes(work), "b": unrun})
    gathered = (root / "figures results/written/W2.ipynb").read_text("utf-8")
    _, one, two = re.split(r"Submission \d", gathered)
    assert "TUlORQ==" in one and "saved with no output" in two


def merged(root, essays, sheet):
    (essays / "written.csv").write_text(sheet, "utf-8")
    return run(root, "written.py", essays)


@pytest.mark.parametrize(
    ("sheet", "finals"),
    [
        ("submission,W1 (of 10),W2 (of 10)\n1,7.5,0\n2,10,3\n", ["7.5", "28.0", ""]),
        ("\ufeffsubmission;W1 (of 10);W2 (of 10)\n2;10;3\n1;7,5;0\n;;\n", ["7.5", "28.0", ""]),
        ("submission,W1 (of 10),W2 (of 10),remark\n1,0,0,thin\n2,10\n", ["0", "", ""]),
    ],
)
def test_written_marks_are_added_once_all_are_given(root, essays, sheet, finals):
    assert merged(root, essays, sheet).returncode == 0
    with open(essays / "final.csv", encoding="utf-8-sig", newline="") as stream:
        found = [(row["student_id"], row["final"]) for row in csv.DictReader(stream)]
    assert found == list(zip(["ab1234", "cd5678", "absent"], finals, strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_written_marks_and_comments_reach_the_feedback_once(root, essays, encoding):
    header = "submission,W1 (of 10),W1 comment,W2 (of 10),private\n"
    merged(root, essays, f"{header}1,1,,1,\n2,1,First thoughts,1,\n")
    (essays / "written.csv").write_text(
        f'{header}1,1,,,\n2,7.5,"Naïve, but right",3,Hm\n', encoding
    )
    assert run(root, "written.py", essays).returncode == 0
    one, two = ((essays / f"feedback/{file}.txt").read_text("utf-8") for file in "ab")
    assert one.endswith("W1: 1 of 10\nW2: not yet marked\n")
    assert two.endswith("W1: 7.5 of 10\n    Naïve, but right\nW2: 3 of 10\nFinal mark: 25.5\n")
    assert "q1_filter: 15 of 15" in two and "First thoughts" not in two


@pytest.mark.parametrize(
    ("rows", "remedy"),
    [
        ("1,11,0\n2,1,1", "from 0 to 10"),
        ("1,good,0\n2,1,1", "from 0 to 10"),
        ("1,7,5,0\n2,1,1", "lost its columns"),
        ("1,1,1\n1,2,2", "one row for each"),
    ],
)
def test_a_bad_written_mark_is_refused(root, essays, rows, remedy):
    refused = merged(root, essays, f"submission,W1 (of 10),W2 (of 10)\n{rows}\n")
    assert refused.returncode == 2 and remedy in refused.stderr


def test_the_instructors_commands_work_as_printed(root):
    guide = (ROOT / "book" / "instructors.md").read_text("utf-8")
    (command,) = re.findall(r"^\.venv/bin/python .*mark\.py.*", guide, re.M)
    (root / ".venv").symlink_to(sys.prefix)
    (root.parent / "submissions").mkdir()
    (root.parent / "submissions" / "work.ipynb").write_text(scratch("ab1234", QUICK_ANSWER))
    (root.parent / "ids.txt").write_text("ab1234")
    subprocess.run(command, shell=True, cwd=root, check=True)
    assert '"marked",15' in (root.parent / "results" / "marks.csv").read_text("utf-8")
    sheet = root.parent / "results" / "written.csv"
    sheet.write_text(sheet.read_text("utf-8").replace('""', "4"), "utf-8")
    (command,) = re.findall(r"^\.venv/bin/python .*written\.py.*", guide, re.M)
    subprocess.run(command, shell=True, cwd=root, check=True)
    assert ",23.0,15.0,4.0,4.0" in (root.parent / "results" / "final.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["one_grape", "unruly", "new"], "make assignments"),
        (["one_graph", "nowhere", "new"], "put the notebooks"),
        (["one_graph", "unruly", "unruly results"], "name a new folder"),
    ],
)
def test_bad_command_is_refused(root, unruly, arguments, remedy):
    refused = run(root, "mark.py", *arguments)
    assert refused.returncode == 2
    assert remedy in refused.stderr
