"""Make each link of the glossary lead to the place where its chapter introduces the term."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

from docutils import nodes
from sphinx.application import Sphinx

GLOSSARY = "book/glossary"
ENTRY = re.compile(r"^\| \{doc\}`(?P<term>[^`]+?) <(?P<page>\w+)>`", re.M)
Place = TypeVar("Place")


class Entry(NamedTuple):
    term: str
    page: str


def entries(root: Path) -> list[Entry]:
    path = root / f"{GLOSSARY}.md"
    text = path.read_text("utf-8") if path.exists() else ""
    return [Entry(*found) for found in ENTRY.findall(text)]


def anchor(term: str) -> str:
    return nodes.make_id(f"term-{term}")


def introduction(
    term: str,
    bold: Iterable[tuple[str, Place]],
    headings: Iterable[tuple[str, Place]],
    paragraphs: Iterable[tuple[str, Place]],
) -> Place | None:
    """Return where a term is set in bold, or else heads a section, or else is first used."""
    words = term.partition(",")[0].removesuffix("s").split()  # The first of a list will do.
    name = r"\b" + r"[\s-]+".join(map(re.escape, words)) + r"s?\b"
    alone = rf"^(\w+ )?{name}( \w+){{0,3}}$"  # Not a whole sentence in bold.
    for pattern, places in [(alone, bold), (name, headings), (name, paragraphs)]:
        for text, place in places:
            if re.search(pattern, text, re.I):
                return place
    return None


def add_anchors(app: Sphinx, doctree: nodes.document) -> None:
    def texts(kind: type[nodes.Element]) -> list[tuple[str, nodes.Element]]:
        return [(node.astext(), node) for node in doctree.findall(kind)]

    headings = [(text, title.parent) for text, title in texts(nodes.title)]
    prose = texts(nodes.paragraph) + texts(nodes.math_block)
    for term, page in entries(Path(app.srcdir)):
        if app.env.docname == f"book/{page}":
            place = introduction(term, texts(nodes.strong), headings, prose)
            # A chapter that never uses the term is still worth opening.
            (place or headings[0][1])["ids"].append(anchor(term))


def aim_links(app: Sphinx, doctree: nodes.document, page: str) -> None:
    if page != GLOSSARY:
        return
    terms = {entry.term for entry in entries(Path(app.srcdir))}
    for link in doctree.findall(nodes.reference):
        if link.astext() in terms:
            link["refuri"] += f"#{anchor(link.astext())}"


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", add_anchors)
    app.connect("doctree-resolved", aim_links)
    return {"parallel_read_safe": True}
