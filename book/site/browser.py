"""Serving the built site on loopback, and opening it in Chromium."""

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, Page, sync_playwright

FLAGS = ["--disable-background-networking", "--enable-unsafe-swiftshader"]


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextmanager
def served(site: Path) -> Iterator[str]:
    """Yield the address of `site`. It lies under a sub-path, as on GitHub Pages."""
    handler = partial(QuietHandler, directory=str(site.parent))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/{site.name}/"
        finally:
            server.shutdown()


@contextmanager
def chromium() -> Iterator[Browser]:
    """The browser that $CHROMIUM names, or the system's, or else Playwright's own."""
    names = ("chromium", "chromium-browser", "google-chrome")
    path = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, names)), None)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def open_page(browser: Browser, site: str, page: str, **options: Any) -> tuple[Page, list[str]]:
    """Open a page with outside requests blocked, and wait for its maths and figures.

    The list that is returned collects script errors and failed or outside requests.
    """
    tab = browser.new_page(**{"reduced_motion": "reduce"} | options)
    tab.set_default_timeout(120_000)
    problems: list[str] = []

    def block(route: Any) -> None:
        problems.append(f"outside request: {route.request.url}")
        route.abort()

    tab.route(lambda url: not url.startswith((site, "blob:", "data:")), block)
    tab.on("pageerror", lambda error: problems.append(f"script error: {error}"))
    tab.on("console", lambda m: problems.append(m.text) if m.type == "error" else None)
    tab.on("response", lambda r: problems.append(f"{r.status}: {r.url}") if not r.ok else None)
    tab.goto(site + page)
    tab.evaluate("async () => { await window.MathJax?.startup?.promise }")
    settle(tab)
    return tab, problems


def settle(tab: Page) -> None:
    """Wait until no figure is being drawn."""
    tab.wait_for_function(
        """[...document.querySelectorAll(".d2c-figure")]
            .every((figure) => ["drawn", "failed"].includes(figure.dataset.state))"""
    )
