"""The site's configuration, tried on a book of two pages."""

import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import nbformat
import pytest
import yaml
from repository import address

ROOT = Path(__file__).parents[1]
JUPYTER_BOOK = Path(sys.executable).with_name("jupyter-book")
# Every page that a release has had. Add new pages at each release, and remove none.
RELEASED = """
    answers api bibliography brains case1_hidden case2_samples case3_students commutator contest
    contributing danube estimator files graphs hidden instructors intro joint later notation
    own_data relaxations sachs shifts solver stationarity students tour verdict weather weights
    reading_beyond reading_paper reading_practice similarity
""".split()


@pytest.fixture
def clone(tmp_path, monkeypatch):
    monkeypatch.delenv("GITHUB_REPOSITORY", raising=False)
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    return tmp_path


def set_remote(folder, url):
    subprocess.run(["git", "-C", folder, "remote", "add", "origin", url], check=True)


def write_book(folder, prose="# Prose"):
    """Write two pages with the real configuration."""
    for name in ["book/_ext", "book/_static", "book/_templates"]:
        shutil.copytree(ROOT / name, folder / name)
    for name in ["_config.yml", "book/references.bib"]:
        shutil.copy(ROOT / name, folder / name)
    (folder / "_toc.yml").write_text(
        "{format: jb-book, root: book/a, parts: [{caption: Part, chapters: [file: book/b]}]}"
    )
    (folder / "book/a.md").write_text(prose)
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell("# Notebook")])
    (folder / "book/assignments").mkdir()
    for name in ["book/b.ipynb", "book/assignments/marking.ipynb"]:
        nbformat.write(notebook, folder / name)


def build(folder):
    """Return the built pages' text by name."""
    write_book(folder)
    subprocess.run([JUPYTER_BOOK, "build", "-W", "-q", folder], check=True)
    assert not list(folder.glob("_build/html/**/marking*"))
    return {path.stem: path.read_text("utf-8") for path in folder.glob("_build/html/book/*.html")}


def outward_links(page):
    return set(re.findall(r'(?:href|src)="(https?:[^"]*)"', page))


@pytest.mark.parametrize(
    ("remote", "expected"),
    [
        ("https://github.com/owner/name", "https://github.com/owner/name"),
        ("https://login:secret@github.com/owner/name.git/", "https://github.com/owner/name"),
        ("git@github.com:owner/na.me.git", "https://github.com/owner/na.me"),
        ("ssh://git@gitlab.com/owner/name.git", "https://gitlab.com/owner/name"),
        ("https://git.example.org/owner/name.git", None),
        ("../a/local/folder", None),
    ],
)
def test_the_address_comes_from_a_public_remote(clone, remote, expected):
    set_remote(clone, remote)
    assert address(clone) == expected


def test_a_copy_inside_another_repository_has_no_address(clone):
    set_remote(clone, "git@github.com:owner/name.git")
    (clone / "copy").mkdir()
    assert address(clone / "copy") is None


def test_every_released_address_is_a_page_or_redirects_to_one():
    pages = set(re.findall(r"(?:root|file): book/(\w+)", (ROOT / "_toc.yml").read_text()))
    redirects = yaml.safe_load((ROOT / "_config.yml").read_text())["sphinx"]["config"]["redirects"]
    assert {f"book/{name}" for name in set(RELEASED) - pages} == set(redirects)
    assert set(redirects.values()) <= {f"{name}.html" for name in pages}


def test_with_no_address_no_button_leads_outside(clone):
    pages = build(clone)
    assert outward_links(pages["a"] + pages["b"]) == set()
    downloads = re.findall(r'href="([^"]*\.(?:ipynb|zip))"', pages["b"])
    assert downloads == ["../learning-graphs.zip"]
    assert (clone / "_build/html/learning-graphs.zip").is_file()
    assert "url=model.html" in pages["estimator"]


def test_the_link_check_fails_on_a_dead_link_and_names_it_alone(clone, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=clone)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        site = f"http://127.0.0.1:{server.server_port}"
        write_book(clone, f"# Prose\n\n[Alive]({site}/_toc.yml) and [dead]({site}/gone).")
        run = subprocess.run([JUPYTER_BOOK, "build", clone, "--builder", "linkcheck"])
        server.shutdown()
    report = (clone / "_build/html/output.txt").read_text()
    assert run.returncode and re.findall(r"\[broken\] (\S+):", report) == [f"{site}/gone"]


def test_with_an_address_a_notebook_opens_in_binder(clone, monkeypatch):
    set_remote(clone, "git@github.com:another/fork.git")
    monkeypatch.setenv("GITHUB_REPOSITORY", "owner/name")
    pages, repository = build(clone), "https://github.com/owner/name"
    binder = "https://mybinder.org/v2/gh/owner/name/HEAD?urlpath=lab/tree/lab/b.ipynb"
    assert outward_links(pages["a"]) == {repository}
    assert outward_links(pages["b"]) == {repository, binder}
