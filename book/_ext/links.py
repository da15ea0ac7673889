"""Turn the pages' cross-references and citations into plain links, and add the contents."""

import re
from collections.abc import Collection
from functools import partial
from itertools import groupby
from pathlib import Path

from nbformat.v4 import new_markdown_cell
from pages import Link, Page
from pybtex.database import Entry, parse_file
from pybtex.plugin import find_plugin
from pybtex.richtext import Text
from terms import GLOSSARY, introduction

# Code in backticks, which a role may precede. Listings match too, and so are left as they are.
CODE = re.compile(r"(?:\{(?P<role>[\w:]+)\})?(?P<ticks>`+)(?P<content>.+?)(?P=ticks)", re.S)
BOLD = re.compile(r"\*\*(.+?)\*\*", re.S)
TITLED = re.compile(r"(?P<text>.+?)\s*<(?P<target>.+)>", re.S)


def surnames(entry: Entry) -> str:
    """Return the authors as a citation names them."""
    people = entry.persons.get("author") or entry.persons["editor"]
    names = [" ".join(person.prelast_names + person.last_names) for person in people]
    short = " and ".join(names) if len(names) <= 2 else f"{names[0]} et al."
    return str(Text.from_latex(short))


def markdown(link: Link) -> str:
    return f"[{link.text}]({link.address})"


class Resolver:
    """Knows every page, label and source in the book, and notes which sources are cited."""

    def __init__(self, pages: list[Page], references: Path) -> None:
        self.pages = {page.name: Link(page.title, page.file) for page in pages}
        self.cells = {page.name: page.cells for page in pages}
        self.numbers = {page.name: page.number for page in pages}
        self.labels = {label: link for page in pages for label, link in page.labels.items()}
        self.sources = parse_file(references).entries
        self.cited: set[str] = set()

    def resolve(self, page: Page, match: re.Match[str]) -> str:
        """Return plain Markdown for one match of `CODE` on `page`."""
        role = match["role"]
        content = match["content"]
        if not role:
            return match[0]
        if role.startswith("cite"):
            citations = [self.cite(key.strip(), role) for key in content.split(",")]
            joined = "; ".join(citations)
            return joined if role == "cite:t" else f"({joined})"
        if role == "math":
            return f"${content}$"
        if role not in ("doc", "eq", "ref", "numref", "prf:ref"):
            return f"`{content.removeprefix('~')}`"
        known = self.pages if role == "doc" else self.labels
        if titled := TITLED.fullmatch(content):
            address = known[titled["target"]].address
            if role == "doc" and page.name == Path(GLOSSARY).name:
                address += self.cell_of(titled["text"], titled["target"])
            return markdown(Link(titled["text"], address))
        if role == "doc" and page.is_notebook and self.numbers[content]:  # As in chapters.py.
            return markdown(Link(f"Chapter {self.numbers[content]}", known[content].address))
        return markdown(known[content])

    def cell_of(self, term: str, page: str) -> str:
        """Return the end of an address that leads to where `page` introduces `term`."""
        prose = [(c.source, c.id) for c in self.cells[page] if c.cell_type == "markdown"]
        bold = [(words, cell) for text, cell in prose for words in BOLD.findall(text)]
        headings = [(text.partition("\n")[0], cell) for text, cell in prose if text[0] == "#"]
        found = introduction(term, bold, headings, prose)
        return f"#cell-id={found}" if found else ""

    def cite(self, key: str, role: str) -> str:
        entry = self.sources[key]
        self.cited.add(key)
        year = entry.fields.get("year", "no date")
        text = f"{surnames(entry)} ({year})" if role == "cite:t" else f"{surnames(entry)}, {year}"
        return markdown(Link(text, f"bibliography.ipynb#cell-id={cell_id(key)}"))

    def write_bibliography(self, page: Page) -> None:
        style = find_plugin("pybtex.style.formatting", "plain")()
        for entry in style.format_entries([self.sources[key] for key in sorted(self.cited)]):
            page.cells.append(
                new_markdown_cell(entry.text.render_as("html"), id=cell_id(entry.key))
            )


def cell_id(key: str) -> str:
    """Return a BibTeX key in the characters that a cell's id may have."""
    return re.sub(r"[^A-Za-z0-9]", "-", key)


def write_contents(pages: list[Page]) -> None:
    """List the other pages at the foot of the first."""
    pages[0].write_heading("## Contents")
    for part, members in groupby(pages[1:], key=lambda page: page.part):
        lines = [f"- [{page.numbered_title()}]({page.file})" for page in members]
        pages[0].write(f"**{part}**\n\n" + "\n".join(lines))


def write_signposts(pages: list[Page]) -> None:
    """Open and close each later page with links to the contents and to its neighbours."""
    contents = Link("Contents", f"{pages[0].file}#cell-id={pages[0].cells[-1].id}")
    for before, page, after in zip(pages, pages[1:], [*pages[2:], None], strict=False):
        links = [contents, Link(f"Previous: {before.title}", before.file)]
        if after:
            links.append(Link(f"Next: {after.title}", after.file))
        signpost = " · ".join(map(markdown, links))
        page.cells.insert(0, new_markdown_cell(signpost, id="signpost"))
        # "Run All Cells" unfolds the last cell, so that must not be a solution's.
        page.write_heading(f"## Read on\n\n{signpost}")


def link_pages(pages: list[Page], references: Path, unlisted: Collection[str] = ()) -> None:
    """Resolve every role in `pages`, in place. No contents or signpost leads to the `unlisted`."""
    resolver = Resolver(pages, references)
    for page in pages:
        for cell in page.cells:
            if cell.cell_type != "markdown":
                continue
            try:
                cell.source = CODE.sub(partial(resolver.resolve, page), cell.source)
            except KeyError as missing:
                message = f"{page.name} refers to {missing}, which is no page, label or source."
                raise ValueError(f"{message} Correct the name, or add what it names.") from None
    for page in pages:
        if page.name == "bibliography":
            resolver.write_bibliography(page)
    listed = [page for page in pages if page.name not in unlisted]
    write_contents(listed)
    write_signposts(listed)
