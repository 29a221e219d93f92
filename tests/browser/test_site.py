"""Every page of the built site, in Chromium, with outside requests blocked."""

import re
import statistics
from html.parser import HTMLParser
from itertools import pairwise
from urllib.parse import unquote, urldefrag

import nbformat
import pytest
from playwright.sync_api import expect

import d2c_lib as d2c
from book.site import ROOT
from book.site.browser import open_page, served, settle
from d2c_lib.display.report import write_report

PAGES = re.findall(r"(?:root|file): (\S+)", (ROOT / "_toc.yml").read_text())
PHONE = {"viewport": {"width": 390, "height": 800}, "color_scheme": "dark"}
# A control may matter only at some settings of the others, so each is moved from the start.
DRAWN = """(figure) => JSON.stringify([figure.querySelector(".d2c-panels").textContent,
    ...[...figure.querySelectorAll(".js-plotly-plot")].map((p) => [p.data, p.layout.shapes])])"""
MOVE = """(input, back) => {
    const key = input.options ? "selectedIndex" : input.max ? "valueAsNumber" : "checked";
    const was = input[key];
    input[key] = back ?? (key === "checked" ? !was : was ? was - 1 : 1);
    input.dispatchEvent(new Event("input"));
    return was;
}"""
CHAPTERS = [page for page in PAGES if re.match(r"notebooks/\d", page)]
WEIGHT = """() => ["navigation", "resource"].flatMap((kind) => performance.getEntriesByType(kind))
    .reduce((bytes, entry) => bytes + entry.decodedBodySize, 0)"""
# Code or a formula that needs scrolling, or a caption that runs off the screen.
CUT_OFF = """() => {
    document.querySelectorAll("details").forEach((fold) => (fold.open = true));
    const all = (tag) => [...document.querySelectorAll(`article ${tag}`)];
    return [
        ...all("pre").filter((code) => code.scrollWidth > code.clientWidth + 1),
        ...all("div.math mjx-container").filter((box) => box.scrollWidth > box.clientWidth + 3),
        ...all("caption").filter((caption) => caption.getBoundingClientRect().right > innerWidth),
    ].map((element) => element.textContent);
}"""


@pytest.fixture(scope="module")
def weights():
    """The bytes that each page loads, uncompressed, kept so that no page is opened twice."""
    return {}


@pytest.mark.parametrize("name", PAGES)
def test_the_page_renders_and_its_widgets_respond(site, built, browser, weights, name):
    tab, problems = open_page(browser, site, f"{name}.html", **PHONE)
    weights[name] = tab.evaluate(WEIGHT)
    prose = tab.evaluate("""() => {
        const article = document.querySelector("article").cloneNode(true);
        article.querySelectorAll("pre, code, script, mjx-container").forEach((e) => e.remove());
        return article.textContent;
    }""")
    assert not re.findall(r"\\[a-zA-Z(\[]|\$|\{eval\}|\bnan\b", prose)
    assert tab.locator("mjx-merror, [data-mjx-error]").count() == 0
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]
    assert (built / f"{name}.html").stat().st_size < 2e6
    for figure in tab.locator(".d2c-figure").all():
        assert figure.get_attribute("data-state") == "drawn"
        assert figure.locator(".main-svg").count() and figure.get_by_role("img", name=" ").count()
        for control in figure.locator(".d2c-controls label :is(input, select)").all():
            before = figure.evaluate(DRAWN)
            was = control.evaluate(MOVE, None)
            settle(tab)
            assert figure.evaluate(DRAWN) != before, control.evaluate("e => e.parentNode.innerText")
            control.evaluate(MOVE, was)
            settle(tab)
    assert not tab.evaluate(CUT_OFF)
    assert not problems
    tab.close()


def test_the_median_chapter_loads_at_most_five_megabytes(site, browser, weights):
    for name in set(CHAPTERS) - set(weights):
        tab, _ = open_page(browser, site, f"{name}.html")
        weights[name] = tab.evaluate(WEIGHT)
        tab.close()
    assert 1e6 < statistics.median(weights[name] for name in CHAPTERS) <= 5e6


@pytest.mark.parametrize("name", [page for page in PAGES if page.startswith("notebooks")])
def test_a_chapter_shows_no_scaffolding(built, name):
    page = (built / f"{name}.html").read_text("utf-8")
    article = re.search(r"<article.*</article>", page, re.DOTALL)[0]
    text = re.sub(r"<script.*?</script>|<[^>]+>", "", article, flags=re.DOTALL)
    assert not re.findall(r"NBVAL|^assert |check_parameters\(", text, re.MULTILINE)
    between = re.split(r'<details class="d2c-fold".*?</details>', article, flags=re.DOTALL)[1:-1]
    assert all(re.sub(r"</?div[^>]*>|\s", "", part) for part in between)  # No two folds touch.


def test_chapters_carry_the_numbers_of_their_files_in_order(built):
    story = [name for name in CHAPTERS if "16_speed" not in name]  # which is under Reference
    assert sorted(story, key=lambda name: name.split("_")[0]) == story
    sidebar = (built / "book" / "intro.html").read_text("utf-8")
    assert ">1. D2C in five minutes</a>" in sidebar and ">2b. An LQR primer</a>" in sidebar


class Links(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.targets = {""}, []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        found = dict(attributes)
        self.ids.add(found.get("id"))
        self.targets += [found[key] for key in ("href", "src") if found.get(key)]


def test_no_link_is_broken(built):
    pages = {(built / f"{name}.html").resolve(): Links(built / f"{name}.html") for name in PAGES}
    broken = []
    for path, links in pages.items():
        for target in [target for target in links.targets if ":" not in target]:
            file, fragment = urldefrag(unquote(target))
            other = (path.parent / file.split("?")[0]).resolve() if file else path
            if not other.exists() or (other in pages and fragment not in pages[other].ids):
                broken.append((path.name, target))
    assert not broken


@pytest.mark.parametrize("name", [page for page in PAGES if page.startswith("notebooks")])
def test_the_download_is_the_notebook_that_nbval_runs(built, name):
    assert f"_sources/{name}.ipynb" in (built / f"{name}.html").read_text("utf-8")
    download = nbformat.read(built / "_sources" / f"{name}.ipynb", as_version=4)
    assert download == nbformat.read(ROOT / f"{name}.ipynb", as_version=4)
    following = [
        after.source
        for cell, after in pairwise(download.cells)
        if "parameters" in cell.metadata.get("tags", [])
    ]
    assert following or name not in CHAPTERS
    assert all("check_parameters(globals())" in source for source in following)


def test_a_bundle_of_plotly_is_fetched_only_when_a_view_needs_it(site, browser):
    tab, problems = open_page(browser, site, "notebooks/08_systems.html")
    assert tab.evaluate(WEIGHT) <= 5e6
    for system, drawn in ("material", ".hm image"), ("fish", "canvas"):
        tab.get_by_label("System", exact=True).select_option(system)
        settle(tab)
        assert tab.locator(f".d2c-plot {drawn}").count()
    assert not problems
    tab.close()


def test_search_finds_a_chapter(site, browser):
    tab, problems = open_page(browser, site, "search.html?q=costate")
    expect(tab.locator("#search-results")).to_contain_text(
        "The optimal linear feedback", timeout=60_000
    )
    assert not problems


def test_a_report_draws_offline_and_keeps_a_name_as_text(browser, examples, tmp_path):
    problem = d2c.load_problem(examples / "arm.toml")
    problem.name = "<script>throw 1</script> & {arm}"
    write_report(problem, d2c.solve(problem, max_iterations=10), tmp_path / "report.html")
    with served(tmp_path) as address:
        tab, problems = open_page(browser, address, "report.html")
        expect(tab.locator(".js-plotly-plot")).to_have_count(3, timeout=60_000)
        assert tab.locator("h1").inner_text() == problem.name and not problems
