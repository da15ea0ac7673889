"""Write the site's text, section by section, for book/_static/search.js.

It is a script, since a page that is opened from disk may load scripts but fetch nothing. That
rules out Pagefind, and the excerpts of Sphinx's own search.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bs4 import BeautifulSoup, Tag
from sphinx.application import Sphinx
from terms import entries

UNSEARCHED = ".headerlink, .cell_output, .viewcode-link, div.math, script, style"
DEFINED = "section > p > strong"  # A term is set in bold where it is introduced.


def words(element: Tag) -> str:
    return " ".join(element.get_text().split())


def passages(article: Tag) -> Iterator[dict[str, Any]]:
    """Take the article apart into its sections and API entries, the innermost first."""
    for part in reversed(article.select("section:has(> :is(h1, h2, h3, h4)), dl.py")):
        heading = part.select("h1, h2, h3, h4, dt .sig-name")[0]
        anchor = part.get("id") or part.select("dt")[0].get("id", "")
        title = words(heading.extract())
        code = " ".join(words(cell.extract()) for cell in part.select("div.cell"))
        terms = [words(term) for term in part.select(DEFINED)]
        text = words(part.extract())
        yield {"anchor": str(anchor), "heading": title, "terms": terms, "text": text, "code": code}


def write_passages(app: Sphinx, error: Exception | None) -> None:
    if error is not None or app.builder.format != "html":
        return
    pages = []
    glossary = entries(Path(app.srcdir))
    for name in sorted(app.env.found_docs):
        source = Path(app.outdir, f"{name}.html").read_text("utf-8")
        article = BeautifulSoup(source, "html.parser").select("article.bd-article")[0]
        for element in article.select(UNSEARCHED):
            element.extract()
        for formula in article.select("span.math"):  # Only the simplest read well as text.
            tex = formula.get_text().removeprefix(r"\(").removesuffix(r"\)")
            formula.string = "…" if "\\" in tex or "{" in tex else tex
        found = list(passages(article))[::-1]
        terms = [entry.term for entry in glossary if f"book/{entry.page}" == name]
        page = {"address": f"{name}.html", "title": found[0]["heading"], "glossary": terms}
        pages.append(page | {"passages": found})
    Path(app.outdir, "passages.js").write_text(f"const PAGES = {json.dumps(pages)};", "utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("build-finished", write_passages)
    return {"parallel_read_safe": True}
