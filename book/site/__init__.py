"""The Sphinx extension that makes the book a self-contained site."""

from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config

from book.site.playground import export_all
from book.site.vendor import lighten_theme, vendor

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
PACKAGES = ROOT / "_build" / "packages"


def configure(app: Sphinx, config: Config) -> None:
    generated = vendor(PACKAGES)
    export_all(generated)
    config.html_static_path += [str(HERE / "static"), str(generated)]
    config.html_favicon = str(HERE / "static" / "favicon.svg")


def number_chapter(app: Sphinx, doctree: nodes.document) -> None:
    """A chapter's title begins with the number of its file, so the site and JupyterLab agree."""
    number, _, _ = Path(app.env.docname).name.partition("_")
    if app.env.docname.startswith("notebooks/") and number[0].isdigit():
        next(doctree.findall(nodes.title)).insert(0, nodes.Text(f"{number.lstrip('0')}. "))


def finish(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        lighten_theme(Path(app.outdir) / "_static")


def label_cells(app: Sphinx, doctree: nodes.document) -> None:
    """A code cell tagged `cell-NAME` becomes the target of links to `#cell-NAME`, with or
    without its chapter's file before that."""
    labels: Any = app.env.get_domain("std")
    anchors = app.env.metadata[app.env.docname].setdefault("myst_slugs", {})
    for cell in doctree.findall(nodes.container):
        for tag in cell.get("cell_metadata", {}).get("tags", []):
            if tag.startswith("cell-"):
                cell["ids"].append(tag)
                labels.note_hyperlink_target(tag, app.env.docname, tag, "this cell")
                anchors[tag] = cell.line, tag, "this cell"


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("book.execution.replay")
    app.setup_extension("book.site.links")
    app.setup_extension("book.site.playground")
    app.connect("config-inited", configure)
    app.connect("doctree-read", label_cells)
    app.add_css_file("book.css")
    app.add_js_file("figures.js", loading_method="defer")
    app.add_js_file("prose.js", loading_method="defer")
    app.add_js_file("tables.js", loading_method="defer")
    app.setup_extension("book.site.scaffolding")
    app.connect("doctree-read", number_chapter, priority=400)  # before titles are collected
    app.connect("build-finished", finish)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
