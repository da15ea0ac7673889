"""Find a student's written answers, by comments that the handout hides in its own cells."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import nbformat
from nbformat import NotebookNode

#: In a source, a written question starts at a heading such as "## W1. A title (10 marks)".
HEADING = re.compile(r"^## (?P<name>W\d+)\. .*\((?P<marks>\d+) marks\)", re.M)
CLOSING = re.compile(r"^## Handing in", re.M)
OTHER_QUESTION = re.compile(r"^## \d+\. .*\(\d+ marks\)", re.M)
#: What a student's notebook is cut at. Jupyter shows it only while its cell is being edited.
MARKER = re.compile(r"<!-- Part (?P<name>\w+) starts here\. Keep this line\. -->")
CODE = "code"  # The part that the checks mark.
END = "end"
#: A cell outside a written question says this if the question is about its output.
EVIDENCE = re.compile(r"^# Your lecturer sees this beside (.*)", re.M)
OTTER_COMMENT = re.compile(r"<!-- \w+ QUESTION -->")


class Answers(NamedTuple):
    """What a student wrote, by question."""

    own: dict[str, list[NotebookNode]]
    evidence: dict[str, list[NotebookNode]]  # The handout's cells, with this student's outputs.
    unplaced: list[NotebookNode]


def add_markers(cells: Iterable[NotebookNode]) -> None:
    """Put a marker above the heading of each question, and of the closing words."""
    for cell in cells:
        if cell.cell_type != "markdown":
            continue
        for pattern, name in [(HEADING, r"\g<name>"), (OTHER_QUESTION, CODE), (CLOSING, END)]:
            marked = rf"<!-- Part {name} starts here. Keep this line. -->\n\n\g<0>"
            cell.source = pattern.sub(marked, cell.source)


def cut(cells: Iterable[NotebookNode]) -> Iterator[tuple[str, NotebookNode]]:
    """Yield each cell with the name of its part. One that holds a marker is cut there."""
    part = CODE
    for cell in cells:
        if cell.cell_type == "code":
            yield part, cell
            continue
        before, *rest = MARKER.split(OTTER_COMMENT.sub("", cell.source))
        for name, text in zip([part, *rest[::2]], [before, *rest[1::2]], strict=True):
            part = name
            yield part, nbformat.from_dict(cell | {"source": text.strip()})


def find_answers(cells: Sequence[NotebookNode], handout: Sequence[NotebookNode]) -> Answers:
    """Sort all that is not the handout's own. Code outside the written questions is no answer."""
    given = {cell.source.strip() for _, cell in cut(handout)} | {""}
    questions = {part for part, _ in cut(handout)} - {CODE, END}
    found = Answers({}, {}, [])
    for part, cell in cut(cells):
        if part not in questions and (said := EVIDENCE.search(cell.source)):
            for name in re.findall(r"W\d+", said[1]):
                found.evidence.setdefault(name, []).append(cell)
        if cell.source.strip() in given:
            continue
        if part in questions:
            found.own.setdefault(part, []).append(cell)
        elif part != CODE or cell.cell_type != "code":
            found.unplaced.append(cell)
    return found
