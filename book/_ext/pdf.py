"""Print the built site as one PDF, with Chromium. Run by `make pdf`."""

import html
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from urllib.parse import urlsplit

import yaml
from bs4 import BeautifulSoup, Tag
from pages import Page, read_pages
from playwright.sync_api import Browser, sync_playwright
from pypdf import PdfReader

ROOT = Path(__file__).resolve().parents[2]
SITE = ROOT / "_build/html"
PDF = SITE / "learning-graphs.pdf"
SCREEN_ONLY = """details.hide, .tag_hide-cell, .headerlink, .viewcode-link, .toctree-wrapper, input,
    .hji-handout"""
FOR_FORMULAS_AND_STYLE = """link[rel=stylesheet], script[src*=mathjax], script[src*=formulas],
    script:-soup-contains(MathJax)"""
NO_NETWORK = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]


@contextmanager
def chromium() -> Iterator[Browser]:
    """Start headless Chromium, which can reach no host but this one."""
    found = filter(None, map(shutil.which, ["google-chrome", "chromium", "chromium-browser"]))
    executable = next(found, None)
    if not executable:
        raise SystemExit("Install Chromium or Chrome, and put it on the PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=NO_NETWORK)


def built(page: Page) -> BeautifulSoup:
    return BeautifulSoup((SITE / f"book/{page.name}.html").read_text("utf-8"), "html.parser")


def chapter(page: Page) -> Tag:
    """Return a page's article with its solutions open, and anchors that no other page shares."""
    article = built(page).select("article.bd-article")[0]
    for element in article.select(SCREEN_ONLY):
        element.extract()
    for element in article.select(".dropdown"):
        element["class"] = " ".join(set(element.get_attribute_list("class")) - {"dropdown"})
    for element in article.select("[id]"):
        element["id"] = f"{page.name}--{element['id']}"
    for link in article.select("a[href]"):
        url = urlsplit(str(link["href"]))
        if not url.scheme:
            target = Path(url.path).stem or page.name
            link["href"] = f"#{target}--{url.fragment}" if url.fragment else f"#{target}"
    article["id"] = page.name
    return article


def front_matter(title: str, pages: list[Page]) -> str:
    """Return the title and the contents, with a place for each page number."""
    lines = [f'<nav class="hji-contents"><h1>{title}</h1><h2>Contents</h2>']
    for part, members in groupby(pages, key=lambda page: page.part):
        lines.append(f"<p>{html.escape(part)}</p>")
        for page in members:
            name = html.escape(page.numbered_title())
            lines.append(f'<a href="#{page.name}">{name}<span>&nbsp;</span></a>')
    return "".join(lines) + "</nav>"


def whole_book(pages: list[Page]) -> str:
    """Return all pages as one, with the styles and scripts of the first that has formulas."""
    title = html.escape(yaml.safe_load((ROOT / "_config.yml").read_text("utf-8"))["title"])
    head = next(soup for soup in map(built, pages) if soup.select(".math")).select("head")[0]
    kept = head.select(FOR_FORMULAS_AND_STYLE)
    return (
        f'<!doctype html><html lang="en" data-theme="light"><meta charset="utf-8">'
        f"<title>{title}</title>{''.join(map(str, kept))}"
        '<link rel="stylesheet" href="../_static/pdf.css"><body><div class="bd-content">'
        f"{front_matter(title, pages)}{''.join(str(chapter(page)) for page in pages)}</div>"
    )


def write_pdf(browser: Browser) -> None:
    """Print twice, since the first printing tells on which page each chapter begins."""
    source = SITE / "book/whole-book.html"  # Beside the pages, whose relative addresses it keeps.
    source.write_text(whole_book(read_pages(ROOT)), "utf-8")
    tab = browser.new_page()
    try:
        tab.goto(source.as_uri(), timeout=0)
        tab.evaluate("measureFormulas()")
        tab.pdf(path=PDF, prefer_css_page_size=True)
        draft = PdfReader(PDF)
        numbers = {
            "#" + name.lstrip("/"): draft.get_destination_page_number(place)
            for name, place in draft.named_destinations.items()
        }
        fill = (
            "(links, numbers) => links.forEach(a => a.lastChild.textContent = numbers[a.hash] + 1)"
        )
        tab.locator(".hji-contents a").evaluate_all(fill, numbers)
        tab.pdf(path=PDF, prefer_css_page_size=True, outline=True, tagged=True)
    finally:
        source.unlink()
        tab.close()


if __name__ == "__main__":
    with chromium() as started:
        write_pdf(started)
    print(f"Wrote {PDF}")
