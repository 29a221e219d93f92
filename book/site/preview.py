"""Building one page on its own, and taking screenshots of it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat

from book.site import ROOT, chapters
from book.site.browser import chromium, open_page, served, settle

BIBLIOGRAPHY = "book/bibliography"
JUPYTER_BOOK = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()"]


def build_page(path: Path, folder: Path, save: bool = False) -> str:
    """Build the page at `path` into `folder`/_build/html and return its address there."""
    name = path.resolve().relative_to(ROOT).with_suffix("").as_posix()
    folder.mkdir(parents=True, exist_ok=True)
    toc = folder / "_toc.yml"
    toc.write_text(f"format: jb-book\nroot: {name}\nchapters:\n- file: {BIBLIOGRAPHY}\n")
    command = ["build", str(ROOT), "--toc", str(toc), "--path-output", str(folder), "--all", "-q"]
    done = subprocess.run([*JUPYTER_BOOK, *command], capture_output=True, text=True)
    if done.returncode:
        # A failed cell's own traceback comes first; Sphinx's wrappers follow it.
        start = max(done.stderr.find("An error occurred while executing"), 0)
        message = done.stderr[start:].split("The above exception")[0] or done.stdout
        raise SystemExit(re.sub(r"\x1b\[[\d;]*m", "", message))
    print(*(line for line in done.stderr.splitlines() if "IPKernelApp" not in line), sep="\n")
    if save and path.suffix == ".ipynb":
        executed = folder / "_build" / "jupyter_execute" / f"{name}.ipynb"
        chapters.save(nbformat.read(executed, as_version=4), path)
    return f"{name}.html"


def photograph(site: Path, page: str, folder: Path, phone: bool, dark: bool) -> None:
    """Write the page as screen-sized pictures, each animation two thirds through."""
    shutil.rmtree(folder, ignore_errors=True)
    width, height = (390, 1500) if phone else (1000, 1800)
    with served(site) as address, chromium() as browser:
        tab, problems = open_page(
            browser,
            address,
            page,
            viewport={"width": width, "height": height},
            color_scheme="dark" if dark else "light",
        )
        for slider in tab.locator(".d2c-player input:visible").all():
            slider.fill(str(int(slider.get_attribute("max") or 0) * 2 // 3))
        settle(tab)
        tab.evaluate("document.activeElement.blur(); scrollTo({top: 0, behavior: 'instant'})")
        for index, top in enumerate(range(0, tab.evaluate("document.body.scrollHeight"), height)):
            clip = {"x": 0, "y": top, "width": width, "height": height}
            tab.screenshot(path=folder / f"{index:02}.png", full_page=True, clip=clip)
            print(folder / f"{index:02}.png")
    print(*problems, f"page size: {(site / page).stat().st_size / 1e6:.2f} MB", sep="\n")
