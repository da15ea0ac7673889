"""Write the reader's copy of the book, for JupyterLab, into the folder named as the argument."""

import ast
import hashlib
import json
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat
from experiment import RECIPES
from links import link_pages
from nbformat.sign import NotebookNotary
from pages import Page, read_pages
from recipes import recipes, sweeps_in

ROOT = Path(__file__).resolve().parents[2]
#: The folder of the reader's copy, in a clone, in Binder and in the download.
FOLDER = "lab"
#: What the chapters show or read, beside themselves.
BELONGINGS = ["_static/*.png", "_static/*.svg", "results/**/*"]
#: The checksums of the files as we wrote them, which tell us what the reader has changed since.
RECORD = ".written.json"
#: Pages about the repository and the handouts, whose commands and files the copy lacks.
LEFT_OUT = ["contributing", "instructors", *(page.stem for page in ROOT.glob("book/handout_*.md"))]
#: The tag of a cell that only checks the book's claims.
CHECK = "remove-cell"
COMMAND = re.compile(r"`make \w[^`]*`(?!\s+in a clone)")


def code_cells(page: Page) -> list[nbformat.NotebookNode]:
    return [cell for cell in page.cells if cell.cell_type == "code"]


def adapt(page: Page) -> None:
    """Say where to find what the copy lacks."""
    left_out = re.compile(rf"\[([^]]*)\]\((?:{'|'.join(LEFT_OUT)})\.ipynb[^)]*\)")
    for cell in page.cells:
        cell.source = COMMAND.sub(r"\g<0> in a clone of the repository", cell.source)
        cell.source = left_out.sub(r"\1 (on the book's site)", cell.source)


def open_to_edits(page: Page) -> dict[str, dict[str, Any]]:
    """Let a chapter's experiments be edited, and return what `experiment.py` must know of them.

    The checks are left out, since they speak of the book's rows.
    """
    if not any("hji.stored_sweep(" in cell.source for cell in code_cells(page)):
        return {}
    page.cells = [cell for cell in page.cells if CHECK not in cell.metadata.get("tags", [])]
    found = recipes(cell.source for cell in code_cells(page))
    latest = None
    for cell in code_cells(page):
        if sweeps := sweeps_in(ast.parse(cell.source)):
            latest = sweeps[-1].path
        elif latest and cell.outputs:
            cell.source = f'experiment.label("{latest}")\n{cell.source}'
        cell.source = cell.source.replace("hji.stored_sweep(", "experiment.stored_sweep(")
        cell.source = cell.source.replace("import hji_core", "import experiment\nimport hji_core")
    paths = list(found)
    return {path: {"recipe": found[path], "earlier": paths[:n]} for n, path in enumerate(paths)}


def readers_copy(root: Path) -> dict[str, bytes]:
    """Return the copy's files by name: a notebook for each page, and what those need."""
    book = root / "book"
    pages = read_pages(root)
    link_pages(pages, book / "references.bib", LEFT_OUT)
    pages = [page for page in pages if page.name not in LEFT_OUT]
    experiments: dict[str, dict[str, Any]] = {}
    for page in pages:
        adapt(page)
        experiments |= open_to_edits(page)
    files = {page.file: nbformat.writes(page.notebook()).encode() for page in pages}
    files["experiment.py"] = Path(__file__).with_name("experiment.py").read_bytes()
    files[RECIPES] = json.dumps(experiments, indent=1).encode()
    for pattern in BELONGINGS:
        for path in filter(Path.is_file, sorted(book.glob(pattern))):
            files[path.relative_to(book).as_posix()] = path.read_bytes()
    return files


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def checksum_of_text(name: str, content: bytes) -> str:
    """Leave out a notebook's outputs and metadata, which change when it is merely opened or run."""
    if name.endswith(".ipynb"):
        with suppress(ValueError, KeyError):  # A damaged notebook counts as a changed one.
            sources = ["".join(cell["source"]) for cell in json.loads(content)["cells"]]
            content = json.dumps(sources).encode()
    return checksum(content)


def write_copy(files: dict[str, bytes], folder: Path) -> None:
    """Write and trust the files that are new in the book, but keep any that the reader changed."""
    record = folder / RECORD
    written = json.loads(record.read_text("utf-8")) if record.exists() else {}
    notary = NotebookNotary()
    for name, content in files.items():
        path = folder / name
        new = {"file": checksum(content), "text": checksum_of_text(name, content)}
        old = written.get(name, {})
        if path.exists():
            if old == new:
                continue
            if checksum_of_text(name, path.read_bytes()) not in (old.get("text"), new["text"]):
                print(f"Kept your {path}. For the book's newer version, rename yours and rerun.")
                continue
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        written[name] = new
        if path.suffix == ".ipynb":  # JupyterLab runs a slider's script only if it is trusted.
            notary.sign(nbformat.read(path, as_version=4))
    record.write_text(json.dumps(written, indent=1), "utf-8")


if __name__ == "__main__":
    write_copy(readers_copy(ROOT), Path(sys.argv[1]) if sys.argv[1:] else ROOT / FOLDER)
