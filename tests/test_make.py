"""What the Makefile chooses to run, and the Pythons that it refuses."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from supported import objection

ROOT = Path(__file__).parents[1]
CHAPTERS = {"a": "stored_sweep", "prose": "", "verdict": "", "z": "stored_sweep"}
# Stands in for the programs that run chapters. It logs its call, and leaves a row in the journal.
PROGRAM = """#!/bin/sh
echo "$(basename "$0") $*" | grep -o '^[a-z-]*\\|[a-z]*\\.ipynb' | xargs >> "$LOG"
test -z "$HJI_REPRODUCE" || mkdir -p "$HJI_REPRODUCE"
test "$1" != "$FAILING"
"""


@pytest.fixture
def reproduce(tmp_path):
    """Return a function that runs `make reproduce` on a mock book, and lists what it started."""
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / "book").mkdir()
    for name, text in CHAPTERS.items():
        (tmp_path / f"book/{name}.ipynb").write_text(text)
    for name in ["requirements.txt", "pyproject.toml"]:
        (tmp_path / name).touch()
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for name in ["python", "ipython", "jupyter-nbconvert"]:
        (tmp_path / ".venv/bin" / name).write_text(PROGRAM)
        (tmp_path / ".venv/bin" / name).chmod(0o755)
    (tmp_path / ".venv/.installed").touch()

    def run(*arguments, failing=""):
        log = tmp_path / "log"
        log.write_text("")
        env = {"PATH": os.environ["PATH"], "LOG": str(log), "FAILING": failing}
        command = ["make", "reproduce", *arguments]
        made = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        calls = log.read_text().replace(".ipynb", "").splitlines()
        return [call for call in calls if call != "python"], made.stderr

    return run


def test_reproduce_finds_the_experiments_and_ends_with_the_verdict(reproduce):
    assert reproduce() == (["ipython a", "ipython z", "jupyter-nbconvert a z verdict"], "")


def test_choosing_a_chapter_leaves_the_journal_of_the_others(reproduce, tmp_path):
    assert reproduce(failing="z.ipynb")[0] == ["ipython a", "ipython z"]
    assert reproduce("NB=a") == (["ipython a", "jupyter-nbconvert a verdict"], "")
    assert os.listdir(tmp_path / "_build/reproduce") == ["z"]


def test_a_chapter_without_a_sweep_is_refused(reproduce):
    calls, message = reproduce("NB=a prose")
    assert calls == []
    assert "prose stores no sweep: choose NB from a z" in message


@pytest.mark.parametrize(
    ("version", "build", "machine", "expected"),
    [
        ((3, 11), "linux-x86_64", "x86_64", None),
        ((3, 14), "macosx-10.15-universal2", "arm64", None),
        ((3, 13), "macosx-10.13-universal2", "x86_64", None),
        ((3, 14), "win-amd64", "ARM64", None),
        ((3, 10), "linux-x86_64", "x86_64", "3.11 to 3.14"),
        ((3, 15), "win-amd64", "AMD64", "3.11 to 3.14"),
        ((3, 14), "macosx-10.15-universal2", "x86_64", "3.11 to 3.13"),
        ((3, 12), "win-arm64", "ARM64", "x64 build"),
    ],
)
def test_a_python_without_wheels_is_refused(version, build, machine, expected):
    found = objection(version, build, machine)
    assert expected in found if expected else found == ""
