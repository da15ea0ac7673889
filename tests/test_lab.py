"""The reader's copy of the book, as `make lab`, Binder and the site's download give it."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import pytest
from download import write_archive
from lab import readers_copy, write_copy
from markdown_it import MarkdownIt
from nbformat.sign import NotebookNotary
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).parents[1]
CONTENTS = """
root: book/intro
parts:
  - {caption: One, numbered: 1, chapters: [file: book/first]}
  - {caption: Two, numbered: 1, chapters: [file: book/second]}
  - {caption: Back, chapters: [file: book/bibliography]}
"""
SOURCES = """
@article{pair, author={A. van Dam and B. Eck}, title={Cited}, journal={J}, year={2001}}
@article{idle, author={C. Fox}, title={Idle}, journal={J}, year={2002}}
"""
SECOND = """# Second

$$
x = 1
$$ (eq-one)

By {eq}`eq-one`, {doc}`first` and {ref}`this <ex-one>`: {cite:t}`pair`. Write `$$a$$ (b)`.

:::{note}
Boxed {cite:p}`pair`.
:::

```{exercise} Try (★, proof)
:label: ex-one
Question.
```

```{solution} ex-one
:class: dropdown
Answer.
```

Onwards.
"""


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path / "jupyter"))


@pytest.fixture(scope="module")
def notebooks():
    files = readers_copy(ROOT)
    return {name: parse(files[name]) for name in files if name.endswith(".ipynb")}


@pytest.fixture
def small_book(tmp_path):
    (tmp_path / "book").mkdir()
    (tmp_path / "_toc.yml").write_text(CONTENTS)
    pages = {"intro": "# Book", "first": "# First", "second": SECOND, "bibliography": "# Sources"}
    for name, text in pages.items():
        (tmp_path / f"book/{name}.md").write_text(text, "utf-8")
    (tmp_path / "book/references.bib").write_text(SOURCES)
    return tmp_path


def parse(content):
    return nbformat.reads(content.decode(), 4)


def prose(notebook):
    return "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def code(notebook):
    return [cell.source for cell in notebook.cells if cell.cell_type == "code" and cell.source]


def unfolded(notebook):
    """Return the text that shows, given that a folded heading hides all up to the next heading."""
    shown, folded = [], False
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and cell.source.startswith("#"):
            folded = cell.metadata.get("jp-MarkdownHeadingCollapsed", False)
        if not folded:
            shown.append(cell.source)
    return "\n".join(shown)


def test_a_small_book_comes_out_as_worked_by_hand(small_book):
    files = readers_copy(small_book)
    second = parse(files["second.ipynb"])
    text = re.sub(r"#cell-id=[\w-]+", "", unfolded(second))
    for expected in [
        "# 2. Second",
        "x = 1 \\tag{2.1}",
        "By [(2.1)](second.ipynb), [First](first.ipynb) and [this](second.ipynb)",
        "[van Dam and Eck (2001)](bibliography.ipynb). Write `$$a$$ (b)`.",
        "**Note**\n\nBoxed ([van Dam and Eck, 2001](bibliography.ipynb)).\n\n</blockquote>",
        "### Exercise 2.1: Try (★, proof)\n\nQuestion.",
        "Onwards.",
    ]:
        assert expected in text
    assert "Answer." in prose(second) and "Answer." not in text
    assert re.findall("Cited|Idle", prose(parse(files["bibliography.ipynb"]))) == ["Cited"]


def test_a_dangling_reference_is_named(small_book):
    (small_book / "book/first.md").write_text("# First\n\n{eq}`eq-none`")
    with pytest.raises(ValueError, match="first refers to 'eq-none'"):
        readers_copy(small_book)


def test_no_myst_is_left_and_every_link_leads_to_a_cell(notebooks):
    links = []
    for name, notebook in notebooks.items():
        nbformat.validate(notebook)
        for token in MarkdownIt().parse(prose(notebook)):
            assert not token.info.startswith("{"), name
            if token.type == "inline":
                assert not re.search(r"\{[a-z:]+\}`|\$\$ *\([\w-]+\)|^:::", token.content), name
                links += [child.attrs["href"] for child in token.children if "href" in child.attrs]
    inward = [link for link in links if "://" not in link]
    assert len(inward) > 150
    for link in inward:
        file, _, cell_id = link.partition("#cell-id=")
        assert not cell_id or cell_id in [cell.id for cell in notebooks[file].cells], link
        assert file in notebooks, link


@pytest.mark.parametrize("path", sorted(ROOT.glob("book/*.ipynb")), ids=lambda path: path.stem)
def test_a_chapter_keeps_its_code_and_folds_its_solutions(notebooks, path):
    source, copy = nbformat.read(path, 4), notebooks[path.name]
    kept = "\n".join(code(copy)).replace("experiment.stored_sweep(", "hji.stored_sweep(")
    kept = kept.replace("import experiment\n", "").replace(" in a clone of the repository", "")
    kept = re.sub(r"experiment\.label.*\n", "", kept)
    if "stored_sweep(" in kept:
        source.cells = [c for c in source.cells if "remove-cell" not in c.metadata.get("tags", [])]
    assert kept == "\n".join(code(source))
    folds = [cell for cell in copy.cells if "jp-MarkdownHeadingCollapsed" in cell.metadata]
    assert len(folds) == len(re.findall(r"\{solution(?:-start)?\}", prose(source)))
    assert unfolded(copy).count("### Exercise ") == prose(source).count("{exercise}")


def test_no_page_names_a_command_or_a_file_that_the_copy_lacks(notebooks):
    lacking = r"`make \w[^`]*`(?!\s+in a clone)|`(?:tests|book(?!/hji_support)|\.binder)/[^`]*`"
    for name, notebook in notebooks.items():
        assert re.findall(lacking, "\n".join(cell.source for cell in notebook.cells)) == [], name


def test_an_update_keeps_the_readers_work_and_trusts_only_ours(tmp_path, capsys):
    def version(text, count=None):
        cells = [new_markdown_cell("Prose", id="a"), new_code_cell(text, id="b")]
        cells[1].execution_count = count
        return nbformat.writes(new_notebook(cells=cells)).encode()

    edits = {"edited.ipynb": version("mine"), "run.ipynb": version("old", 1), "cut.ipynb": b"{"}
    write_copy(dict.fromkeys(edits, version("old")), tmp_path)
    for name, content in edits.items():
        (tmp_path / name).write_bytes(content)

    write_copy(dict.fromkeys(edits, version("old")), tmp_path)
    assert {name: (tmp_path / name).read_bytes() for name in edits} == edits
    assert capsys.readouterr().out == ""

    write_copy(dict.fromkeys(edits, version("new")), tmp_path)
    found = {name: (tmp_path / name).read_bytes() for name in edits}
    assert found == edits | {"run.ipynb": version("new")}
    assert re.findall(r"\w+\.ipynb", capsys.readouterr().out) == ["edited.ipynb", "cut.ipynb"]
    assert NotebookNotary().check_signature(parse(version("new")))
    assert not NotebookNotary().check_signature(parse(version("mine")))


def library_in_wheel(source, folder):
    """Build a wheel from `source`, as pip does to install it, and return its Python files."""
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "-w", folder]
    subprocess.run([sys.executable, "-m", "pip", "wheel", *options, source], check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        return {name for name in wheel.namelist() if name.endswith(".py")}


def whole_library():
    package = ROOT.glob("book/hji_support/**/*.py")
    return {"hji_core.py", *(path.relative_to(ROOT / "book").as_posix() for path in package)}


def test_the_download_holds_the_library_and_the_rows_but_no_answers(tmp_path):
    write_archive(ROOT, tmp_path / "book.zip")
    shutil.unpack_archive(tmp_path / "book.zip", tmp_path)
    folder = tmp_path / "learning-graphs"
    assert not list(folder.rglob("assignments"))
    assert set(os.listdir(folder / "lab/results")) == set(os.listdir(ROOT / "book/results"))
    assert library_in_wheel(folder, tmp_path) == whole_library()
    # This quick chapter needs the module and the stored rows, and downloads nothing.
    script = "\n".join(code(nbformat.read(folder / "lab/weights.ipynb", 4)))
    env = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(next(tmp_path.glob("*.whl")))}
    (folder / "lab/weights.ipy").write_text(script, "utf-8")
    command = [sys.executable, "-m", "IPython", "--HistoryManager.enabled=False", "weights.ipy"]
    printed = subprocess.check_output(command, cwd=folder / "lab", env=env, text=True)
    assert "Knowing the degrees" in printed and "YOUR OWN RUN" not in printed


def test_binder_and_the_git_address_give_the_library_trusted_chapters_and_a_cache(tmp_path):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / "book", clone / "book", ignore=shutil.ignore_patterns("__pycache__"))
    for name in [".gitignore", "_toc.yml", "hji_core.py", "pyproject.toml"]:
        shutil.copy(ROOT / name, clone)
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in [["init", "-q"], ["add", "."], ["commit", "-qm", "All"]]:
        subprocess.run([*git, *step], check=True)
    assert library_in_wheel(f"git+{clone.as_uri()}", tmp_path) == whole_library()

    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run(["bash", ROOT / ".binder/postBuild"], cwd=clone, env=env, check=True)
    assert NotebookNotary().check_signature(nbformat.read(clone / "lab/hidden.ipynb", 4))

    elsewhere = (
        "import llvmlite.binding, hji_core; llvmlite.binding.get_host_cpu_name = lambda: 'core2'; "
        "[hji_core.solve([[[3, 1], [1, 2]]], hidden=h) for h in ['group', 'nuclear', 'none']]"
    )
    command = ["bash", ROOT / ".binder/start", "python", "-c", elsewhere]
    run = subprocess.run(command, cwd=clone, env=env, check=True, capture_output=True, text=True)
    assert "Compiling" not in run.stderr
