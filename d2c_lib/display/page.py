"""Putting figures and tables on the page: in a notebook, or on the static site.

While the site is built, a figure becomes a `<figure>` that carries its own data, and
book/site/static/figures.js draws it.
"""

import base64
import gzip
import html
import json
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import plotly.graph_objects as go
from IPython.display import display
from plotly.utils import PlotlyJSONEncoder

from d2c_lib.display.style import TEMPLATE

Panels: TypeAlias = go.Figure | Sequence[go.Figure]
PLOTLY = "application/vnd.plotly.v1+json"


def building_site() -> bool:
    """Whether this notebook is being run to build the static site."""
    return os.environ.get("D2C_SITE") == "1"


def require_alt(alt: str) -> None:
    if not isinstance(alt, str) or not alt.strip():
        raise ValueError("alt must say in a sentence what the figure shows")


class _Rounding(PlotlyJSONEncoder):
    """Writes arrays to four significant digits, and more where the values lie close together."""

    def default(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
            return super().default(value)
        finite = value[np.isfinite(value)]
        digits = 6
        if finite.size and (spread := np.ptp(finite)):
            digits = 4 + max(0, int(np.log10(abs(finite).max() / spread)))
        return np.char.mod(f"%.{digits}g", value).astype(float).tolist()


def describe(figure: go.Figure) -> dict[str, Any]:
    """A figure as plotly.js takes it, in the book's style."""
    if not isinstance(figure, go.Figure):
        raise TypeError(f"expected a plotly figure or a list of them, got {type(figure).__name__}")
    layout = {"height": 340} | figure.layout.to_plotly_json() | {"template": TEMPLATE}
    parts = {"data": figure.data, "layout": layout, "frames": figure.frames}
    plot = json.loads(json.dumps(parts, cls=_Rounding))
    # A log axis labels only the powers of ten where it has enough of them; else 2 and 5 too.
    for letter in "xy":
        axis = plot["layout"].get(f"{letter}axis", {})
        if axis.get("type") == "log":
            values = (v for trace in plot["data"] for v in trace.get(letter, []))
            shown = [v for v in values if isinstance(v, int | float) and v > 0]
            if 0.5 < np.ptp(axis.get("range") or np.log10(shown or [1])) < 1.8:
                axis.setdefault("dtick", "D2")
                axis.setdefault("tickformat", "~g")
    return plot


def plots(panels: Panels) -> list[dict[str, Any]]:
    """Describe one figure, or each of several."""
    return [describe(f) for f in (panels if isinstance(panels, Sequence) else [panels])]


def embed(views: list[list[dict[str, Any]]], controls: list[dict[str, Any]], alt: str) -> None:
    """Output for the site: one view (a list of plots) for each setting of the controls."""
    data = json.dumps({"controls": controls, "views": views}, separators=(",", ":"))
    packed = base64.b64encode(gzip.compress(data.encode(), mtime=0)).decode()
    text = html.escape(alt)
    markup = (
        f'<figure class="d2c-figure" data-alt="{text}"><p class="d2c-fallback">{text}</p>'
        f'<script type="application/gzip">{packed}</script></figure>'
    )
    display({"text/html": markup, "text/plain": alt}, raw=True)


def bundles(panels: Panels, alt: str) -> list[dict[str, Any]]:
    """Output for a notebook: one MIME bundle for each figure."""
    described = plots(panels)
    for plot in described:
        plot["config"] = {"displaylogo": False, "responsive": True}
        if plot["frames"]:  # Plotly's own Play button and slider take their room from the axes.
            plot["layout"]["height"] += 130
    return [{PLOTLY: plot, "text/plain": alt} for plot in described]


def show(*figures: go.Figure, alt: str) -> None:
    """Show figures, side by side where there is room. `alt` describes them in a sentence."""
    require_alt(alt)
    if building_site():
        embed([plots(figures)], [], alt)
    else:
        display(*bundles(figures, alt), raw=True)


class Link(NamedTuple):
    """A table cell that leads to a chapter, and to one of its tagged cells on the site."""

    text: str
    chapter: str
    cell: str = ""

    def __str__(self) -> str:
        return self.text

    def markup(self) -> str:
        ending = f".html#{self.cell}".rstrip("#") if building_site() else ".ipynb"
        return f'<a href="{html.escape(self.chapter + ending)}">{html.escape(self.text)}</a>'


def _cell(value: Any, spec: str | None) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, numbers.Real):
        return str(value)
    whole = isinstance(value, numbers.Integral) or 1e3 <= abs(float(value)) < 1e9
    return format(value, spec or (",.0f" if whole else ".3g"))


def table(
    rows: Iterable[Mapping[str, Any]], *, caption: str, formats: Mapping[str, str] | None = None
) -> None:
    """Show a table from one mapping a row. `formats` maps a column to a format such as ".1%"."""
    rows = list(rows)
    columns = {c: c for row in rows for c in row}  # which is also the row of headings
    numeric = {c for row in rows for c in row if isinstance(row[c], numbers.Real)}
    plain = [caption]

    def line(tag: str, row: Mapping[str, Any]) -> str:
        texts = {c: _cell(row.get(c), (formats or {}).get(c)) for c in columns}
        plain.append(" | ".join(texts.values()))
        cells = (
            f'<{tag} style="text-align:{"right" if c in numeric else "left"}">'
            f"{row[c].markup() if isinstance(row.get(c), Link) else html.escape(text)}</{tag}>"
            for c, text in texts.items()
        )
        return f"<tr>{''.join(cells)}</tr>"

    markup = (
        f'<div class="d2c-table" tabindex="0"><table><caption>{html.escape(caption)}</caption>'
        f"<thead>{line('th', columns)}</thead>"
        f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table></div>"
    )
    display({"text/html": markup, "text/plain": "\n".join(plain)}, raw=True)
