"""`make lab` on loopback, used in Chromium as a new reader would. Run by `make browser`."""

import json
import os
import re
import signal
import subprocess
import time
from itertools import pairwise
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.browser

ROOT = Path(__file__).parents[1]
PATIENCE = 120  # Seconds, for a server or a kernel to start on a busy machine.
SETTINGS = {
    "ServerApp": {"ip": "127.0.0.1", "port": 0, "allow_root": True, "open_browser": False},
    # These keep the server from asking the internet for news, updates and extensions.
    "LabApp": {
        "open_browser": False,
        "news_url": None,
        "check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
        "extension_manager": "readonly",
    },
}
NO_QUESTION_ABOUT_NEWS = "lab/user-settings/@jupyterlab/apputils-extension/notification"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Start JupyterLab for a user who has never run Jupyter, and return its details."""
    home = tmp_path_factory.mktemp("reader")
    (home / "jupyter_config.json").write_text(json.dumps(SETTINGS))
    preference = home / f"{NO_QUESTION_ABOUT_NEWS}.jupyterlab-settings"
    preference.parent.mkdir(parents=True)
    preference.write_text('{"fetchNews": "false"}')
    folders = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    env = os.environ | dict.fromkeys(folders, str(home))
    command = ["make", "--old-file=.venv/.installed", "lab", f"LAB={home / 'copy'}"]
    with subprocess.Popen(command, cwd=ROOT, env=env, start_new_session=True) as process:
        try:
            deadline = time.monotonic() + PATIENCE
            while not list(home.glob("jpserver-*-open.html")):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.2)
            yield json.loads(next(home.glob("jpserver-*.json")).read_text())
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM)


def shown(page):
    return page.locator(".jp-NotebookPanel:visible")


def scroll_to(page, target):
    """Turn the wheel until `target` shows, since JupyterLab draws only the cells in view."""
    shown(page).hover()
    for _ in range(40):
        if target.is_visible():
            break
        page.mouse.wheel(0, 400)
        page.wait_for_timeout(200)
    target.scroll_into_view_if_needed()


def test_a_reader_follows_links_moves_a_slider_unfolds_a_solution_and_runs_a_cell(browser, server):
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.goto(f"{server['url']}lab/tree/intro.ipynb?token={server['token']}")
    chapter = shown(page)
    expect(chapter.locator("h1")).to_contain_text("Learning graphs", timeout=1000 * PATIENCE)

    chapter.get_by_role("link", name="Rey et al., 2022").first.click()
    expect(
        chapter.locator("p", has_text="Joint inference of multiple graphs with")
    ).to_be_in_viewport()
    page.get_by_role("tab", name="intro.ipynb").click()
    link = chapter.get_by_role("link", name=re.compile(r"^\d+\. Hidden nodes$"))
    scroll_to(page, link)
    link.click()
    expect(chapter.locator("h1")).to_contain_text("Hidden nodes")

    imports = chapter.locator(".jp-CodeCell").first
    imports.locator(".cm-content").click()
    page.keyboard.press("Control+End")
    page.keyboard.insert_text("\nprint('shape', hji.erdos_renyi(7, 0.5, seed=0).shape)")
    expect(page.get_by_text("Python 3 (ipykernel) | Idle")).to_be_visible(timeout=1000 * PATIENCE)
    page.keyboard.press("Control+Enter")
    output = imports.locator(".jp-OutputArea-output")
    expect(output).to_contain_text("shape (7, 7)", timeout=1000 * PATIENCE)

    scroll_to(page, chapter.locator("mjx-mtable").first)
    expect(chapter.locator("mjx-merror")).to_have_count(0)

    slider = chapter.locator(".hji-slider").first
    scroll_to(page, slider)
    frames = slider.locator("img")
    for key, frame in [("End", frames.last), ("Home", frames.first)]:
        slider.locator("input").press(key)
        expect(frame).to_be_visible()
        expect(slider.locator("img:visible")).to_have_count(1)

    link = chapter.get_by_role("link", name=re.compile("^Exercise")).first
    scroll_to(page, link)
    name = link.inner_text()
    link.click()
    expect(chapter.get_by_role("heading", name=name)).to_be_in_viewport()

    cells = nbformat.read(Path(server["root_dir"], "hidden.ipynb"), 4).cells
    solutions = [cell for before, cell in pairwise(cells) if before.source == "#### Solution"]
    words = max(re.findall(r"[A-Za-z ]+", solutions[-1].source), key=len)
    answer = chapter.locator("p:visible", has_text=words)
    scroll_to(page, chapter.get_by_role("heading", name="Read on"))
    expect(answer).to_have_count(0)
    chapter.locator(".jp-showHiddenCellsButton").last.click()
    expect(answer).to_have_count(1)
