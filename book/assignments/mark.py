"""Mark a folder of submissions. This runs the students' code with your rights, unsandboxed."""

import argparse
import json
import multiprocessing
import os
import re
import resource
import shutil
import signal
import tempfile
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path

import coursework
import nbformat
import written
from answers import Answers, find_answers
from IPython.core.interactiveshell import InteractiveShell

BUILD = Path(__file__).resolve().parents[2] / "_build" / "assignments"
MEMORY_LIMIT = 4 << 30
# Each submission forks from one process that has already imported these.
PRELOADED = ["cvxpy", "hji_core", "matplotlib.pyplot", "networkx", "otter"]
# One bad function can stop its cell, its checks and those of each question that uses it.
# Beyond this many stops, a person should look.
MOST_STOPS = 10
START_UP = "start-up"


@dataclass
class Report:
    """What is known about one submission. Its status stays empty while it runs."""

    status: str = ""
    student_id: str = ""
    place: str = START_UP
    marks: dict[str, float] = field(default_factory=dict)
    measured: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    feedback: list[str] = field(default_factory=list)
    answers: Answers = field(default_factory=lambda: Answers({}, {}, []))


class Shell(InteractiveShell):
    """Runs cells as Jupyter does, but skips `!commands`, `%pip` and `%matplotlib`."""

    def system(self, cmd: str) -> None:
        pass

    def enable_matplotlib(self, gui: str | None = None) -> tuple[None, str]:
        return None, "agg"

    def showtraceback(self, *args: object, **kwargs: object) -> None:
        pass


def isolate(workspace: str) -> None:
    """Give this process its own group, folder and limit of memory, and no terminal."""
    os.setsid()
    os.chdir(workspace)
    with suppress(ValueError, OSError):  # Not every system has this limit.
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, MEMORY_LIMIT))
    for stream in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)


def run_submission(
    cells: list[str], checks: Path, stops: dict[str, str], workspace: str, pipe: Connection
) -> None:
    """In a process of its own, run the cells and then the checks, reporting before each.

    `stops` holds the places that ended earlier runs, which are skipped, and what happened there.
    """
    from otter.test_files.exception_test import ExceptionTestFile
    from traitlets.config import Config

    isolate(workspace)
    questions = [ExceptionTestFile.from_file(str(path)) for path in sorted(checks.glob("*.py"))]
    shell = Shell.instance(ipython_dir=workspace, config=Config(HistoryManager={"enabled": False}))
    report = Report(notes=list(stops.values()))
    for number, cell in enumerate(cells, 1):
        report.place = f"code cell {number}"
        if report.place in stops:
            continue
        pipe.send(report)
        result = shell.run_cell(cell)
        report.student_id = coursework.clean_id(shell.user_ns.get("STUDENT_ID"))
        if error := result.error_before_exec or result.error_in_exec:
            report.notes.append(f"{type(error).__name__} in {report.place}")
            report.feedback.append(f"{report.notes[-1]}: {error}")
    for question in questions:
        report.place = f"the checks of {question.name}"
        if report.place in stops:
            report.marks[question.name] = 0
            report.feedback.append(f"{question.name}: 0, as it {stops[report.place]}")
            continue
        pipe.send(report)
        question.run(shell.user_ns)
        report.marks[question.name] = question.score
        report.feedback.append(f"{question.name}: {question.score} of {question.possible}")
        # Otter's first three lines quote the check, which may give the answer away.
        hints = [r.message.split("\n", 3)[-1] for r in question.test_case_results if not r.passed]
        report.feedback += [f"    {hint}" for hint in dict.fromkeys(hints)]
    report.measured = coursework.measured
    report.status = "marked with errors" if report.notes else "marked"
    pipe.send(report)


def supervise(cells: list[str], assignment: Path, stops: dict[str, str], seconds: float) -> Report:
    """Run cells once in a fresh copy of the handout, and outlive whatever they do."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    receiver, sender = context.Pipe(duplex=False)
    report = Report()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as workspace, receiver:
        shutil.copytree(assignment / "student", workspace, dirs_exist_ok=True)
        arguments = (cells, assignment / "autograder" / "tests", stops, workspace, sender)
        process = context.Process(target=run_submission, args=arguments)
        with sender:
            process.start()
        assert process.pid
        try:
            while not report.status:
                # The start-up is our own code, and may take its time.
                if receiver.poll(None if report.place == START_UP else seconds):
                    report = receiver.recv()
                else:
                    report.status = "timed out"
        except (EOFError, OSError):
            report.status = "crashed"
        finally:
            with suppress(OSError):  # The group holds any process that the student started.
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.join()
    return report


def run_past_stops(cells: list[str], assignment: Path, seconds: float) -> Report:
    """Whenever a cell or a question's checks hang or kill Python, start again without them."""
    stops: dict[str, str] = {}
    while True:
        report = supervise(cells, assignment, stops, seconds)
        if report.status not in ("timed out", "crashed"):
            return report
        stops[report.place] = f"{report.status} in {report.place}"
        if len(stops) > MOST_STOPS or report.place == START_UP:
            return Report(report.status, report.student_id, notes=list(stops.values()))


def mark(path: Path, assignment: Path, seconds: float) -> Report:
    """Mark one file, whatever its name."""
    handout = nbformat.read(assignment / "student" / f"{assignment.name}.ipynb", as_version=4)
    try:
        notebook = nbformat.reads(path.read_text("utf-8-sig"), as_version=4)
        cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
        name = notebook.metadata.get("otter", {}).get("assignment_name", assignment.name)
        answers = find_answers(notebook.cells, handout.cells)
    except Exception:  # nbformat raises many kinds of error on damaged files.
        return Report("unreadable", notes=["not a notebook: unpack it, or ask for the .ipynb file"])
    if name != assignment.name:
        return Report("wrong assignment", notes=[f"this is {name}"])
    report = run_past_stops(cells, assignment, seconds)
    report.answers = answers
    return report


def find_submissions(folder: Path) -> list[Path]:
    """List the files at any depth, less checkpoints, caches and the handout's own helpers."""
    helpers = r"coursework\.py$|hji_core\.py$|hji_support/|tests/q\w+\.py$"
    clutter = re.compile(rf"(^|/)(\.|__MACOSX/|__pycache__/|{helpers})")
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [path for path in files if not clutter.search(path.relative_to(folder).as_posix())]


def check_ids(reports: list[Report], roster: set[str]) -> None:
    """Note the IDs that are missing, shared or not on the roster."""
    counts = Counter(report.student_id for report in reports)
    for report in reports:
        if report.status in ("unreadable", "wrong assignment"):
            continue
        if not report.student_id:
            report.notes.insert(0, "no ID")
        elif counts[report.student_id] > 1:
            report.notes.insert(0, f"ID used by {counts[report.student_id]} submissions")
        if report.student_id and roster and report.student_id not in roster:
            report.notes.insert(0, "ID not on the roster")


def as_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula, or alter."""
    line = " ".join(text.split())[:500]
    harmless = not line or line[0].isalpha() or re.fullmatch(r"[1-9][0-9]{0,10}", line)
    return line if harmless else "'" + line


def total(report: Report) -> float | str:
    """A submission that did not finish gets none, and nor does one that has no checks."""
    if not report.status.startswith("marked"):
        return ""
    return sum(report.marks.values()) if report.marks else written.BY_HAND


def write_marks(reports: list[tuple[str, Report]], path: Path) -> None:
    """Write one row for each file."""
    rows = [
        {
            "submission": number if file else "",
            "student_id": as_text(report.student_id),
            "file": as_text(file),
            "status": report.status,
            "total": total(report),
            "notes": as_text("; ".join(report.notes)),
            **report.marks,
            **report.measured,
        }
        for number, (file, report) in enumerate(reports, 1)
    ]
    written.write_table(rows, path)


def parse_arguments() -> argparse.Namespace:
    """Read the command line, and refuse it before any marking if it cannot succeed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("assignment", help="a source's name, such as one_graph")
    parser.add_argument("submissions", type=Path, help="the folder of notebooks")
    parser.add_argument("results", type=Path, help="where to write the marks and the answers")
    parser.add_argument("--roster", type=Path, help="a text file with one ID on each line")
    parser.add_argument("--seconds", type=float, default=300, help="the limit for one cell")
    args = parser.parse_args()
    built = sorted(path.parent.name for path in BUILD.glob("*/autograder"))
    if args.assignment not in built:
        parser.error(f"{args.assignment} is not among {built}: run `make assignments`, or retype.")
    if not find_submissions(args.submissions):
        parser.error(f"{args.submissions} is not a folder with files: put the notebooks in one.")
    sheets = [args.results / "marks.csv", args.results / "written.csv"]
    if any(map(Path.exists, sheets)) or args.results.is_file():
        parser.error(f"{args.results} is in use: name a new folder for the results.")
    if args.results.resolve().is_relative_to(args.submissions.resolve()):
        parser.error("The results would mix with the submissions: name a folder outside them.")
    if args.roster and not args.roster.is_file():
        parser.error(f"{args.roster} is missing: give a text file with one ID on each line.")
    if not args.seconds > 0:
        parser.error("Give --seconds a positive number.")
    return args


def main() -> None:
    args = parse_arguments()
    os.environ.update(MPLBACKEND="agg", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    lines = args.roster.read_text("utf-8-sig", "replace").splitlines() if args.roster else []
    roster = {coursework.clean_id(line) for line in lines} - {""}
    args.results.mkdir(parents=True, exist_ok=True)
    reports = []
    for path in find_submissions(args.submissions):
        file = str(path.relative_to(args.submissions))
        report = mark(path, BUILD / args.assignment, args.seconds)
        reports.append((file, report))
        print(f"{file!r}: {report.status}", flush=True)
        feedback = written.feedback_path(args.results, file)
        feedback.parent.mkdir(parents=True, exist_ok=True)
        summary = "; ".join([report.status, *report.notes])
        feedback.write_text("\n".join([summary, *report.feedback, ""]), "utf-8", "replace")
    model = BUILD / args.assignment / "autograder" / f"{args.assignment}.ipynb"
    answers = {number: report.answers for number, (_, report) in enumerate(reports, 1)}
    written.gather(model, answers, args.results)
    files = {number: file for number, (file, _) in enumerate(reports, 1)}
    (args.results / written.FILES).write_text(json.dumps(files), "utf-8")
    for _, report in reports:
        if report.answers.unplaced:
            report.notes.append("text outside the questions")
    check_ids([report for _, report in reports], roster)
    absent = roster - {report.student_id for _, report in reports}
    reports += [("", Report("no submission", student_id)) for student_id in sorted(absent)]
    write_marks(reports, args.results / "marks.csv")
    print("Wrote", args.results / "marks.csv", "and, for you to fill in, written.csv")


if __name__ == "__main__":
    main()
