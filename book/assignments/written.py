"""Gather the written answers for reading. Run as a script, add the lecturer's marks for them."""

import argparse
import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import nbformat
from answers import HEADING, Answers, cut
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

#: In the sheet that the lecturer fills in, each column says what its question is worth.
COLUMN = re.compile(r"(?P<name>W\d+) \(of (?P<marks>\d+)\)")
NO_ANSWER = "**Nothing was found for this question.** Look at the other answers, and at the file."
NO_OUTPUT = "**The cell that this question is about was saved with no output.** Run the file."
UNPLACED = "**This student also wrote outside the questions:** see [unplaced](unplaced.ipynb)."
#: In marks.csv, the total of an assignment that has no checks.
BY_HAND = "see final.csv"
#: Which file each submission's number stands for. marks.csv may have altered the name.
FILES = "written/files.json"
#: In a student's feedback, the written marks follow this line.
WRITTEN_FEEDBACK = "\nWritten questions\n"
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def write_table(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as stream:
        writer = csv.DictWriter(stream, columns, quoting=csv.QUOTE_NONNUMERIC)
        writer.writeheader()
        writer.writerows(rows)


def read_table(path: Path) -> list[dict[str, str]]:
    """Read a table that a spreadsheet may have saved, with commas, semicolons or tabs."""
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain "CSV", in western Europe and the Americas.
        text = path.read_text("cp1252", "replace")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    return list(csv.DictReader(io.StringIO(text), delimiter=delimiter, restval=""))


def write_reading(cells: Iterable[NotebookNode], path: Path) -> None:
    """Write cells from many notebooks as one, in the last format whose cells need no ids."""
    notebook = new_notebook(nbformat_minor=4, metadata={"kernelspec": KERNEL})
    for cell in cells:
        fields = {key: value for key, value in cell.items() if key != "id"}
        notebook.cells.append(nbformat.from_dict(fields | {"metadata": {}}))
    path.write_text(nbformat.writes(notebook), "utf-8", "replace")


def submission_heading(number: int) -> NotebookNode:
    return new_markdown_cell(f"---\n# Submission {number}")


def reading(name: str, answers: Answers) -> list[NotebookNode]:
    """Return one student's answer to a question, after any figure that it is about."""
    cells = []
    for cell in answers.evidence.get(name, []):
        cells.append(cell if cell.get("outputs") else new_markdown_cell(NO_OUTPUT))
    cells += answers.own.get(name, [new_markdown_cell(NO_ANSWER)])
    return [*cells, new_markdown_cell(UNPLACED)] if answers.unplaced else cells


def gather(model: Path, submitted: Mapping[int, Answers], results: Path) -> None:
    """Write a notebook for each question, with everyone's answers, and a sheet for the marks."""
    parts: dict[str, list[NotebookNode]] = {}
    for name, cell in cut(nbformat.read(model, as_version=4).cells):
        if cell.source:
            parts.setdefault(name, []).append(cell)
    (results / "written").mkdir(exist_ok=True)
    blanks: dict[str, str] = {}
    for name, (question, *model_answer) in parts.items():
        heading = HEADING.search(question.source)
        if not heading:
            continue
        blanks |= {f"{name} (of {heading['marks']})": "", f"{name} comment": ""}
        cells = [question, new_markdown_cell("---\n# Model answer"), *model_answer]
        for number, answers in submitted.items():
            cells += [submission_heading(number), *reading(name, answers)]
        write_reading(cells, results / "written" / f"{name}.ipynb")

    cells = [new_markdown_cell("What students wrote outside the written questions, if anything.")]
    for number, answers in submitted.items():
        if answers.unplaced:
            cells += [submission_heading(number), *answers.unplaced]
    write_reading(cells, results / "written" / "unplaced.ipynb")
    write_table([{"submission": number, **blanks} for number in submitted], results / "written.csv")


def feedback_path(results: Path, file: str) -> Path:
    return results / "feedback" / f"{file}.txt"


def add_feedback(path: Path, row: dict[str, str], final: float | None) -> None:
    """End a student's feedback with their row of written.csv, in place of any earlier one."""
    lines = []
    marks = read_marks(row)
    for column in filter(None, map(COLUMN.fullmatch, row)):
        name = column["name"]
        mark = "not yet marked" if marks[name] is None else f"{marks[name]:g} of {column['marks']}"
        lines.append(f"{name}: {mark}")
        lines += [f"    {line}" for line in row.get(f"{name} comment", "").splitlines()]
    if final is not None:
        lines.append(f"Final mark: {final:g}")
    automatic = path.read_text("utf-8").partition(WRITTEN_FEEDBACK)[0]
    path.write_text(automatic + WRITTEN_FEEDBACK + "\n".join([*lines, ""]), "utf-8")


def read_marks(row: dict[str, str]) -> dict[str, float | None]:
    """Return the marks in one row of written.csv. One that is not yet given is None."""
    marks: dict[str, float | None] = {}
    for column in filter(None, (COLUMN.fullmatch(title or "") for title in row)):
        text = row[column[0]].strip().replace(",", ".")
        in_range = re.fullmatch(r"\d+(\.\d+)?", text) and float(text) <= int(column["marks"])
        if text and not in_range:
            raise ValueError(
                f"Submission {row['submission']} has {text!r} for {column['name']}: "
                f"give a number from 0 to {column['marks']}."
            )
        marks[column["name"]] = float(text) if text else None
    if not marks or None in row:  # The reader files surplus fields under None.
        raise ValueError("written.csv has lost its columns: restore them, as in 'W1 (of 10)'.")
    return marks


def merge(results: Path) -> list[dict[str, Any]]:
    """Return the rows of marks.csv with the written marks, and add those to the feedback."""
    rows: list[dict[str, Any]] = read_table(results / "marks.csv")
    sheet = [row for row in read_table(results / "written.csv") if any(row.values())]
    expected = sorted(row["submission"] for row in rows if row.get("file"))
    if sorted(row.get("submission", "") for row in sheet) != expected:
        raise ValueError("written.csv needs one row for each submission in marks.csv: restore it.")
    given = {row["submission"]: read_marks(row) for row in sheet}
    by_number = {row["submission"]: row for row in sheet}
    files = json.loads((results / FILES).read_text("utf-8"))
    merged = []
    for row in rows:
        number = row["submission"]
        marks = given.get(number, {})
        if row["total"] != BY_HAND:
            automatic = float(row["total"].replace(",", ".")) if row["total"] else None
            marks = {"automatic": automatic} | marks
        final = None if None in marks.values() else sum(filter(None, marks.values()))
        who = {column: row[column] for column in ("student_id", "file", "status", "notes")}
        merged.append({**who, "final": final, **marks})
        if number in given:
            add_feedback(feedback_path(results, files[number]), by_number[number], final)
    return merged


def main() -> None:
    parser = argparse.ArgumentParser(description="Add written.csv to marks.csv, as final.csv.")
    parser.add_argument("results", type=Path, help="the folder that mark.py wrote")
    results = parser.parse_args().results
    try:
        rows = merge(results)
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing: name the folder that mark.py wrote.")
    except ValueError as error:
        parser.error(str(error))
    write_table(rows, results / "final.csv")
    waiting = sum(row["final"] is None for row in rows)
    print(f"Wrote {results / 'final.csv'} and the feedback. With no final mark yet: {waiting}.")


if __name__ == "__main__":
    main()
