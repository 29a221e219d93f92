import os
from pathlib import Path

import pytest

from book.site import ROOT
from book.site.browser import chromium, served


@pytest.fixture(scope="session")
def built():
    """The folder that `make book` wrote, or the one that $D2C_HTML names."""
    folder = Path(os.environ.get("D2C_HTML", ROOT / "_build" / "html"))
    if not (folder / "index.html").exists():
        pytest.skip("the site is not built: run `make book`")
    return folder


@pytest.fixture(scope="session")
def site(built):
    with served(built) as address:
        yield address


# Playwright keeps an event loop running, which other tests must not inherit.
@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser
