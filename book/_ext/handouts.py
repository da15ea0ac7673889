"""Publish each handout's zip, and fill its page from the notebook in that zip.

So a page can hold nothing that students are not given. In the repository it is only a title.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from sphinx.application import Sphinx

#: The page of the assignment NAME is this, followed by NAME.
PREFIX = "book/handout_"
FOLDER = "handouts"
#: Otter's marks and checks, and its empty cells for answers, mean nothing on a page.
FOR_OTTER = re.compile(r"<!-- .*? -->|_Type your answer here.*|grader\.check\(.*")
DOWNLOAD = """<p class="hji-handout">
<a href="../{folder}/{name}.zip" download>Download {name}.zip</a>,
unpack it into a new folder inside <code>lab/</code>, which holds
<a href="intro.html#how-to-read-it">your copy of the book</a>,
and open the notebook in JupyterLab.</p>"""


def write_zips(app: Sphinx) -> None:
    """Build the coursework away from the site, and copy only the students' zips into it."""
    if not any(Path(app.srcdir).glob(f"{PREFIX}*.md")):
        return
    published = Path(app.outdir, FOLDER)
    published.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as built:
        script = Path(app.srcdir, "book/assignments/build.py")
        subprocess.run([sys.executable, script, built], check=True, stdout=subprocess.DEVNULL)
        for archive in Path(built).glob("*/*.zip"):
            shutil.copy(archive, published)


def as_markdown(cell: NotebookNode) -> str:
    text = FOR_OTTER.sub("", cell.source).strip()
    if not text or text.startswith("# Initialize Otter"):
        return ""
    return f"```python\n{text}\n```" if cell.cell_type == "code" else text


def page_text(archive: Path) -> str:
    """Return the notebook in `archive` as Markdown, with a link to the archive below its title."""
    with zipfile.ZipFile(archive) as files:
        notebook = nbformat.reads(files.read(f"{archive.stem}.ipynb").decode(), as_version=4)
    title, _, body = "\n\n".join(filter(None, map(as_markdown, notebook.cells))).partition("\n")
    return f"{title}\n\n{DOWNLOAD.format(folder=FOLDER, name=archive.stem)}\n{body}\n"


def fill_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page.startswith(PREFIX):
        app.env.note_reread()  # The page changes with the assignment, and not with its own file.
        source[0] = page_text(Path(app.outdir, FOLDER, f"{page.removeprefix(PREFIX)}.zip"))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_zips)
    app.connect("source-read", fill_page)
    return {"parallel_read_safe": True}
