"""The built site in headless Chromium, cut off from the network. Run by `make browser`."""

import functools
import re
import unicodedata
import zipfile
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import yaml
from bs4 import BeautifulSoup
from links import link_pages
from pages import read_pages
from playwright.sync_api import expect
from pypdf import PdfReader

pytestmark = pytest.mark.browser

ROOT = Path(__file__).parents[1]
SITE = ROOT / "_build/html"
PAGES = re.findall(r"(?:root|file): (\S+)", (ROOT / "_toc.yml").read_text())
REDIRECTS = yaml.safe_load((ROOT / "_config.yml").read_text())["sphinx"]["config"]["redirects"]
WIDTHS = {"desktop": 1280, "phone": 375}
PAPER = 650  # Pixels across A4, within its margins.
CLIPPED_FORMULA = """e.getBoundingClientRect().width > e.closest("div.math").clientWidth
    - (e.closest("div.math").querySelector(".eqno")?.offsetWidth ?? 0)"""
expect.set_options(timeout=30_000)


@pytest.fixture
def page(browser):
    """A tab that fails its test on a script error, or on a request that no local file answers."""
    tab, problems = browser.new_page(offline=True), []
    tab.on("pageerror", lambda error: problems.append(error.message))
    tab.on("requestfailed", lambda request: problems.append(request.url))
    yield tab
    assert problems == []
    tab.close()


@functools.cache
def parsed(path):
    return BeautifulSoup(path.read_text("utf-8"), "html.parser")


def offenders(page, selector, fault="true"):
    """Return the start of each element `e` that matches `selector` and has the `fault`."""
    script = f"all => all.filter(e => {fault}).map(e => e.outerHTML.slice(0, 200))"
    return page.locator(selector).evaluate_all(script)


def check_formulas(page):
    if page.locator("article .math").count():
        page.evaluate("MathJax.startup.promise")
    assert offenders(page, "article .math", "!e.querySelector('mjx-container')") == []
    # MathJax prints an unknown command in red, and an unknown reference as ???.
    assert offenders(page, "mjx-merror, mjx-mtext[style*='red']") == []
    prose = "article :is(p, h1, h2, h3):not(.cell *)"
    assert offenders(page, prose, r"/\$\$|\$\S*\\/.test(e.innerText)") == []


def check_solutions(page):
    for solution in page.locator("article .solution").all():
        last = solution.locator("> :last-child")
        expect(last).to_have_css("opacity", "0")
        solution.locator("> .admonition-title").click()
        expect(last).to_have_css("opacity", "1")
        expect(last).to_be_visible()


def check_sliders(page):
    for slider in page.locator(".hji-slider").all():
        frames, shown = slider.locator("img"), slider.locator("img:visible")
        thumb, caption = slider.locator("input"), slider.locator("p:visible")
        expect(thumb).to_have_attribute("aria-valuetext", caption.text_content())
        for key, frame in [("End", frames.last), ("Home", frames.first)]:
            thumb.press(key)
            expect(thumb).to_have_attribute("aria-valuetext", caption.text_content())
            expect(frame).to_be_visible()
            expect(shown).to_have_count(1)


def check_cues(page):
    """Whatever scrolls sideways, other than code, comes to show a shadow, and nothing else does."""
    page.wait_for_function(
        """[...document.querySelectorAll("article :not(pre)")].every(e => {
            if (!e.checkVisibility()) return true;
            const style = getComputedStyle(e);
            const scrolls = style.overflowX == "auto" && e.scrollWidth > e.clientWidth + 2;
            return scrolls == (e.matches(".hji-scrolls") && style.boxShadow.includes("inset"));
        })"""
    )


def check_print(page):
    page.evaluate("measureFormulas()")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": PAPER, "height": 800})
    assert offenders(page, "article div.math mjx-math", CLIPPED_FORMULA) == []


@pytest.mark.parametrize("screen", WIDTHS)
@pytest.mark.parametrize("name", PAGES)
def test_page_works(page, name, screen):
    page.set_viewport_size({"width": WIDTHS[screen], "height": 800})
    page.goto((SITE / f"{name}.html").as_uri())
    expect(page.locator("article h1")).to_be_visible()
    check_formulas(page)
    check_solutions(page)
    check_sliders(page)
    # Sphinx falls back on the file's name when an image has no alt text.
    bare = r"!e.naturalWidth || !e.alt.trim() || /\.(png|svg|jpg)$/.test(e.alt)"
    assert offenders(page, "article img", bare) == []
    assert offenders(page, "article img", "e.getBoundingClientRect().right > innerWidth") == []
    assert offenders(page, ".cell_output .stream pre", "e.scrollWidth > e.clientWidth + 1") == []
    assert page.evaluate("document.documentElement.scrollWidth") <= WIDTHS[screen]
    assert offenders(page, "span.math mjx-container", "e.tabIndex >= 0") == []
    check_cues(page)
    if screen == "desktop":
        check_print(page)


@pytest.mark.parametrize("old", REDIRECTS)
def test_an_old_address_opens_its_new_page(page, old):
    page.goto((SITE / f"{old}.html").as_uri() + "#summary", wait_until="commit")
    page.wait_for_url(f"**/book/{REDIRECTS[old]}#summary")
    expect(page.locator("article h1")).to_be_visible()


def test_the_site_and_the_readers_copy_name_a_chapter_by_its_number():
    copy = {page.name: page for page in read_pages(ROOT)}
    link_pages(list(copy.values()), ROOT / "book/references.bib")
    name = f"Chapter {copy['commutator'].number}"
    assert parsed(SITE / "book/hidden.html").select_one("p a[href='commutator.html']").text == name
    assert any(f"[{name}](commutator.ipynb)" in cell.source for cell in copy["hidden"].cells)


def test_every_stored_figure_is_shown():
    for source in ROOT.glob("book/*.ipynb"):
        shown = parsed(SITE / f"book/{source.stem}.html").select(".cell_output img[src*=_images]")
        assert len(shown) == source.read_text("utf-8").count('"image/png": "'), source.name


def test_internal_links_lead_somewhere():
    broken = []
    for path in [SITE / f"{name}.html" for name in PAGES]:
        for link in parsed(path).select("a[href]"):
            url = urlsplit(link["href"])
            if url.scheme:
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            anchor = unquote(url.fragment)
            if not target.is_file() or (anchor and not parsed(target).find(id=anchor)):
                broken.append((path.name, link["href"]))
    assert broken == []


@pytest.mark.parametrize(
    ("query", "teacher"),
    [
        ("hidden node", "hidden"),
        ("covariates", "own_data"),
        ("lifting", "hidden"),
        ("commutator", "commutator"),
    ],
)
def test_search_puts_the_page_that_teaches_a_term_in_the_first_three(page, query, teacher):
    page.goto((SITE / "book/intro.html").as_uri())
    page.locator(".search-button-field:visible").click()
    page.keyboard.type(f"{query}\n")
    hit = page.locator(f"#search-results li:nth-child(-n + 3):has(a[href^='book/{teacher}.html'])")
    expect(hit.locator("p:has(mark)")).to_contain_text(query.removesuffix("s"), ignore_case=True)
    hit.locator("a").click()
    expect(page.locator(":target")).to_be_visible()


@pytest.mark.parametrize(
    ("query", "address"),
    [
        ("infer", "api.html#hji_core.infer"),
        ("hji.infer", "api.html#hji_core.infer"),
        ("hji.spectrum()", "api.html#hji_core.spectrum"),
        ("spectrum", "spectrum.html"),
        ("graphical lasso", "graphical.html"),
        ("hidden node", "hidden.html"),
        ("regularization", "relaxations.html"),
        ("Candes", ""),
    ],
)
def test_search_puts_first_what_was_asked_for(page, query, address):
    page.goto((SITE / "search.html").as_uri() + f"?q={query}")
    first = page.locator("#search-results li a").first
    assert first.get_attribute("href").startswith(f"book/{address}")


def test_each_link_of_the_glossary_leads_to_its_term():
    def uses(element, term):
        return re.search(rf"\b{term}s?\b", " ".join(element.text.replace("-", " ").split()), re.I)

    links = parsed(SITE / "book/glossary.html").select("article td:first-child a")
    n_aimed = 0
    for link in links:
        file, anchor = link["href"].split("#")
        article = parsed(SITE / "book" / file).select_one("article")
        target = article.find(id=anchor)
        if not target.text:  # A section's further anchors are empty, and stand before its heading.
            target = target.find_next(["h1", "h2", "h3"])
        term = link.text.partition(",")[0].removesuffix("s").replace("-", " ")
        assert uses(target, term) or not any(uses(p, term) for p in article.select("p")), term
        n_aimed += bool(uses(target, term))
    assert n_aimed > 0.9 * len(links)


def test_search_says_when_it_finds_nothing(page):
    page.goto((SITE / "search.html").as_uri() + "?q=<b>marmalade")
    expect(page.locator("#search-results")).to_have_text("No page has all of these words.")


def test_a_tap_or_enter_enlarges_a_figure(page):
    page.set_viewport_size({"width": WIDTHS["phone"], "height": 800})
    page.goto((SITE / "book/joint.html").as_uri())
    figure, large = page.locator(".cell_output img").first, page.locator(".hji-enlarged img")
    figure.click()
    assert large.bounding_box()["width"] > 1.5 * figure.bounding_box()["width"]
    page.get_by_role("button", name="Close", exact=True).click()
    expect(large).to_have_count(0)
    page.wait_for_function("!history.state")
    figure.press("Enter")
    expect(large).to_be_visible()
    page.go_back()
    expect(large).to_have_count(0)
    assert page.url.endswith("joint.html")
    expect(page.get_by_text("Tap the figure").first).to_be_visible()


def test_after_back_a_sliders_thumb_and_figure_agree(page):
    page.goto((SITE / "book/hidden.html").as_uri())
    slider = page.locator(".hji-slider").first
    slider.locator("input").press("End")
    page.goto((SITE / "book/api.html").as_uri())
    page.go_back()
    page.wait_for_timeout(500)  # The browser restores a form only after the page has loaded.
    expect(slider.locator("img").nth(int(slider.locator("input").input_value()))).to_be_visible()


def test_in_dark_mode_the_api_entry_that_a_link_leads_to_is_readable(page):
    def luminance(element, colour):
        text = element.evaluate(f"e => getComputedStyle(e).{colour}")
        red, green, blue = ((int(part) / 255) ** 2.2 for part in re.findall(r"\d+", text)[:3])
        return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05

    page.emulate_media(color_scheme="dark")
    page.goto((SITE / "book/api.html").as_uri() + "#hji_core.infer")
    ground = luminance(page.locator("dt:target"), "backgroundColor")
    contrasts = [luminance(word, "color") / ground for word in page.locator(":target .pre").all()]
    assert min(contrasts) > 4.5  # What WCAG asks of text.


def test_the_contents_of_the_reference_fit_their_column(page):
    page.set_viewport_size({"width": WIDTHS["desktop"], "height": 800})
    page.goto((SITE / "book/api.html").as_uri() + "#hji_core.Result.differences")
    page.add_style_tag(content=".page-toc ul { display: flex !important }")  # Unfolds them all.
    expect(page.locator(".page-toc code").first).to_be_visible()
    assert offenders(page, ".bd-sidebar-secondary", "e.scrollWidth > e.clientWidth") == []


def test_on_narrow_paper_the_widest_formulas_shrink_to_fit(page):
    page.goto((SITE / "book/relaxations.html").as_uri())
    page.evaluate("measureFormulas()")
    page.set_viewport_size({"width": 300, "height": 800})
    assert offenders(page, "article div.math mjx-math", CLIPPED_FORMULA)
    page.emulate_media(media="print")
    assert offenders(page, "article div.math mjx-math", CLIPPED_FORMULA) == []


def test_the_pdf_has_contents_with_the_right_pages_and_every_figure_and_solution():
    reader = PdfReader(SITE / "learning-graphs.pdf")
    texts = ["".join(sheet.extract_text().split()) for sheet in reader.pages]
    texts = [unicodedata.normalize("NFKC", text) for text in texts]  # Parts the ligatures.
    whole = "".join(texts)
    for copy in read_pages(ROOT):
        title = "".join(copy.numbered_title().split())
        start = reader.get_destination_page_number(reader.named_destinations[f"/{copy.name}"])
        assert title in texts[start] and f"{title}{start + 1}" in texts[0] + texts[1]
        site = parsed(SITE / f"book/{copy.name}.html")
        for number in site.select("figcaption .caption-number, .solution > .admonition-title"):
            assert "".join(number.text.split()).partition("(")[0] in whole
    titles = [entry.title for entry in reader.outline if not isinstance(entry, list)]
    assert len(titles) == len(PAGES) + 1


def test_the_menu_opens_on_a_phone(page):
    page.set_viewport_size({"width": WIDTHS["phone"], "height": 800})
    page.goto((SITE / "book/api.html").as_uri())
    page.locator(".primary-toggle:visible").click()
    page.locator(".bd-links a[href='bibliography.html']").click()
    expect(page.locator("article h1")).to_contain_text("Bibliography")


def test_the_download_button_gives_the_whole_book(page):
    page.goto((SITE / "book/hidden.html").as_uri())
    page.locator(".dropdown-download-buttons > button").click()
    with page.expect_download() as download:
        page.get_by_text("All notebooks").click()
    with zipfile.ZipFile(download.value.path()) as archive:
        assert "learning-graphs/lab/hidden.ipynb" in archive.namelist()


def test_the_readers_copy_numbers_things_as_the_site_does():
    compared = 0
    for copy in read_pages(ROOT):
        site = parsed(SITE / f"book/{copy.name}.html")
        assert site.select_one("article h1").text.rstrip("#") == copy.numbered_title()
        for label, link in copy.labels.items():
            number = site.select_one(f"#equation-{label} .eqno, #{label} .caption-number")
            if number:
                assert number.text.strip("# ") == link.text
                compared += 1
    assert compared > 50


def test_each_handout_is_published_with_its_zip_and_no_source_is(browser):
    page = browser.new_page(offline=True)  # The `page` fixture takes a download for a failure.
    assert list(SITE.glob("**/assignments")) == list(SITE.glob("**/autograder")) == []
    for source in ROOT.glob("book/assignments/*.ipynb"):
        page.goto((SITE / f"book/handout_{source.stem}.html").as_uri())
        expect(page.locator("article")).to_contain_text("W2.")
        expect(page.locator("article")).not_to_contain_text("SOLUTION")
        with page.expect_download() as download:
            page.get_by_text(f"Download {source.stem}.zip").click()
        with zipfile.ZipFile(download.value.path()) as archive:
            assert b"# SOLUTION" not in archive.read(source.name)
    page.close()
