"""The shape of the code: imports run one way, and each file names its job."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
from packaging.version import Version

import hji_core as hji

ROOT = Path(__file__).parents[1]
SUPPORT = sorted((ROOT / "book/hji_support").rglob("*.py"))
NOTEBOOKS = sorted([*ROOT.glob("book/*.ipynb"), *ROOT.glob("book/assignments/*.ipynb")])
SOURCES = [ROOT / "hji_core.py", *SUPPORT]


def imported(source):
    """Return the top-level packages that `source` imports anywhere, functions included."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names.append(node.module or "")
    return {name.partition(".")[0] for name in names}


def test_the_checks_see_the_files_and_their_imports():
    assert len(SUPPORT) > 10 and len(NOTEBOOKS) > 10
    assert imported("def f():\n import a.b as c, d\n from e.f import g") == {"a", "d", "e"}


def test_the_package_never_imports_the_module():
    assert [path.name for path in SUPPORT if "hji_core" in imported(path.read_text("utf-8"))] == []


def test_no_chapter_or_assignment_imports_the_package():
    statement = re.compile(r"\b(from|import)\b[^\n#]*\bhji_support\b")
    for path in NOTEBOOKS:
        code = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        assert not statement.search("\n".join(code)), path.name


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_a_file_names_its_job_in_its_first_line(path):
    source = path.read_text("utf-8")
    assert source.startswith('"""') and ast.get_docstring(ast.parse(source))


def test_the_solver_points_to_equations_that_the_book_has():
    labels = r"\be[qx]-(?:solver|joint)-[a-z]+"
    book = "".join(path.read_text("utf-8") for path in NOTEBOOKS)
    defined = set(re.findall(rf"(?:\$\$ \(|:label: )({labels})", book))
    cited = set(re.findall(labels, "".join(path.read_text("utf-8") for path in SOURCES)))
    assert len(cited) > 5 and cited <= defined


@pytest.mark.parametrize("name", hji.__all__)
def test_a_public_name_is_in_the_reference_and_has_a_docstring_of_its_own(name):
    thing = getattr(hji, name)
    assert re.search(rf"\b{name}`", (ROOT / "book/api.md").read_text("utf-8"))
    # A constant would only show its type's docstring, and a dataclass its signature.
    assert not callable(thing) or not (thing.__doc__ or name).startswith(name)


def test_the_version_is_the_packages():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert project["tool"]["setuptools"]["dynamic"]["version"] == {"attr": "hji_core.__version__"}
    assert Version(hji.__version__) > Version("0.1.0")


def test_importing_loads_no_heavy_library():
    script = "import sys, hji_core; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"cvxpy", "numba", "matplotlib", "pandas", "scipy"} & set(loaded)
