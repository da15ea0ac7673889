"""Give the site its Binder and repository buttons, if the repository has a public address."""

import os
import re
import subprocess
from typing import Any

from lab import FOLDER
from sphinx.application import Sphinx
from sphinx.config import Config

# Binder builds from these two hosts. A login in front of the host is left behind.
REMOTE = re.compile(r"(?:^|[/@])(github\.com|gitlab\.com)[:/]([\w.-]+/[\w.-]+?)(?:\.git)?/?$")


def address(folder: os.PathLike[str]) -> str | None:
    """Return the address that GitHub Actions gives, or else that of the remote `origin`."""
    if name := os.environ.get("GITHUB_REPOSITORY"):
        return f"https://github.com/{name}"
    # Naming .git keeps git from answering for a repository that encloses this folder.
    command = ["git", "--git-dir=.git", "config", "remote.origin.url"]
    try:
        remote = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    except FileNotFoundError:  # A downloaded copy builds without git.
        return None
    match = REMOTE.search(remote.strip())
    return f"https://{match[1]}/{match[2]}" if match else None


def add_buttons(app: Sphinx, config: Config) -> None:
    if url := address(app.srcdir):
        options = config.html_theme_options
        options.update(repository_url=url, use_repository_button=True)
        options["launch_buttons"]["binderhub_url"] = "https://mybinder.org"


def open_readers_copy(
    app: Sphinx, page: str, template: str, context: dict[str, Any], _: Any
) -> None:
    """Point the Binder button at the copy that .binder/postBuild writes, and not at the source."""
    for menu in context["header_buttons"]:
        for button in menu.get("buttons", []):
            if "url" in button:
                button["url"] = button["url"].replace("=lab/tree/book/", f"=lab/tree/{FOLDER}/")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", add_buttons)
    app.connect("html-page-context", open_readers_copy, priority=502)  # The theme's own is 501.
    return {"parallel_read_safe": True}
