"""Turn each source into a handout and an autograder, in the folder named as the argument."""

import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from answers import add_markers
from otter import assign

SOURCES = Path(__file__).resolve().parent
ROOT = SOURCES.parents[1]
BUILD = ROOT / "_build" / "assignments"

# Otter copies each check into a file without its surroundings, so we supply the imports.
IMPORTS = "import numpy as np\n\nimport coursework as cw\n"


def add_library(folder: Path) -> None:
    """Put the module and its package beside a handout, so that a class shares one version."""
    shutil.copy(ROOT / "hji_core.py", folder)
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "book" / "hji_support", folder / "hji_support", ignore=caches)


def build(source: Path, folder: Path) -> None:
    """Write student/, its zip, and autograder/ for one source."""
    assign.main(str(source), str(folder), no_run_tests=True)
    # Otter's first cell names the notebook, which would fail once a student renames it.
    handout = folder / "student" / source.name
    handout.write_text(handout.read_text("utf-8").replace(f'\\"{source.name}\\"', ""), "utf-8")
    for view in ["student", "autograder"]:
        notebook = nbformat.read(folder / view / source.name, as_version=4)
        add_markers(notebook.cells)
        nbformat.write(notebook, folder / view / source.name)
    cells = nbformat.read(source, as_version=4).cells
    references = "\n".join(cell.source for cell in cells if cell.source.startswith("# IGNORE"))
    for view, header in [("student", IMPORTS), ("autograder", IMPORTS + references)]:
        for checks in (folder / view / "tests").glob("*.py"):
            checks.write_text(f"{header}\n{checks.read_text('utf-8')}", "utf-8")
    add_library(folder / "student")
    print("Hand out", shutil.make_archive(str(folder / source.stem), "zip", folder / "student"))


if __name__ == "__main__":
    built = Path(sys.argv[1]).resolve() if sys.argv[1:] else BUILD
    built.mkdir(parents=True, exist_ok=True)
    # Otter never clears its temporary folders, which hold the hidden checks.
    with tempfile.TemporaryDirectory(dir=built) as tempfile.tempdir:
        for source in sorted(SOURCES.glob("*.ipynb")):
            build(source, built / source.stem)
