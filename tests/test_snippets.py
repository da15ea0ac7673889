"""The listings in the docs and in the chapters' prose, run as they are printed.

The README's example is run in test_readme.py, and the marker's command in test_assignments.py.
Lines that install, build or serve are checked to name real programs, targets and files.
"""

import json
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from contextlib import ExitStack
from pathlib import Path

import pytest
from pages import Page, read_cells

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("book/*.md"), *ROOT.glob("book/*.ipynb")])
READMES = [ROOT / "README.md", ROOT / "book/_ext/download_readme.md"]
LISTING = re.compile(
    r"^ *(?P<fence>`{3,})(?P<language>\w+)\n(?P<text>.*?)^ *(?P=fence)$", re.M | re.S
)
SCHEDULER = "tcp://127.0.0.1:8786"


def listings(languages, paths):
    """Return the listings in these languages, each named for its page."""
    return [
        pytest.param(textwrap.dedent(match["text"]), id=path.stem)
        for path in paths
        for cell in read_cells(path.with_suffix(""))
        if cell.cell_type == "markdown"
        for match in LISTING.finditer(cell.source)
        if match["language"] in languages
    ]


@pytest.mark.parametrize("text", listings(["python"], PAGES))
def test_python_runs_as_a_script(text, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with ExitStack() as stack:
        if "distributed" in text:
            from distributed import LocalCluster

            assert SCHEDULER in text, "The test must know the address, to put its own in its place."
            loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(LocalCluster(n_workers=1, **loopback))
            text = text.replace(SCHEDULER, cluster.scheduler_address)
        (tmp_path / "snippet.py").write_text(text, "utf-8")
        subprocess.run([sys.executable, "snippet.py"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("text", listings(["bash", "powershell"], [*PAGES, *READMES]))
def test_commands_name_what_exists(text):
    for line in text.replace("\\", "/").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "make":
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
        elif program.startswith(".venv/"):
            assert Path(sys.executable).with_name(Path(program).name).exists(), line
        else:
            assert program == "py" or shutil.which(program), line
        for file in filter(re.compile(r"\w.*\.(py|txt)$").match, arguments):
            assert (ROOT / file).is_file(), line


def test_the_instructors_git_lines_push_to_the_private_repository(tmp_path):
    (lines,) = [p.values[0] for p in listings(["bash"], PAGES) if "git remote" in p.values[0]]
    script = f"""
        git init -q --bare private && git init -q clone && cd clone
        git -c user.name=test -c user.email=test@example.org commit -q --allow-empty -m First
        git remote add origin ../public
        {lines.replace("ADDRESS_OF_YOUR_PRIVATE_REPOSITORY", "../private")}
        git -C ../private log --all --format=%s
    """
    log = subprocess.check_output(["bash", "-ec", script], cwd=tmp_path, text=True)
    assert log.splitlines()[-1] == "First"


@pytest.mark.parametrize("text", listings(["json"], PAGES))
def test_the_metadata_for_a_figure_is_what_the_site_reads(text):
    assert json.loads(text)["mystnb"]["image"]["alt"]


@pytest.mark.parametrize("text", listings(["md"], PAGES))
def test_the_model_exercise_has_a_label_and_a_folded_solution(text, tmp_path):
    (tmp_path / "page.md").write_text(text, "utf-8")
    page = Page(tmp_path / "page", 1, "")
    assert [link.text for link in page.labels.values()] == ["Exercise 1.1"]
    assert any("jp-MarkdownHeadingCollapsed" in cell.metadata for cell in page.cells)
