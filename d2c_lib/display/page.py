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

from d2c_lib.display.style import TEMPLATE

Panels: TypeAlias = go.Figure | Sequence[go.Figure]


def building_site() -> bool:
    """Whether this notebook is being run to build the static site."""
    return os.environ.get("D2C_SITE") == "1"


def require_alt(alt: str) -> str:
    if not isinstance(alt, str) or not alt.strip():
        raise ValueError("alt must say in a sentence what the figure shows")
    return alt


def _rounded(values: np.ndarray) -> list[Any]:
    """Four significant digits, and more where the values lie close together; NaN becomes None."""
    finite = values[np.isfinite(values)]
    spread = np.ptp(finite) if finite.size else 0
    digits = 4 + max(0, int(np.log10(np.abs(finite).max() / spread))) if spread else 6
    flat = [float(f"{v:.{digits}g}") if np.isfinite(v) else None for v in values.ravel().tolist()]
    return np.array(flat, dtype=object).reshape(values.shape).tolist()


def _plain(value: Any) -> Any:
    """`value` in JSON's types, with its arrays rounded."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and value and all(isinstance(v, float) for v in value):
        value = np.array(value)
    if isinstance(value, np.ndarray):
        return _rounded(value) if value.dtype.kind == "f" else _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _label_log_axes(plot: dict[str, Any]) -> dict[str, Any]:
    """Label only the powers of ten where there are enough of them; else 2 and 5 in full too."""
    for letter in "xy":
        axis = plot["layout"].get(f"{letter}axis", {})
        if axis.get("type") == "log":
            values = (v for trace in plot["data"] for v in trace.get(letter, []))
            shown = [v for v in values if isinstance(v, int | float) and v > 0]
            decades = np.ptp(axis.get("range") or np.log10(shown or [1]))
            axis.setdefault("minorloglabels", "none" if decades >= 1.8 else "complete")
            if 0.5 < decades < 1.8:
                axis.setdefault("dtick", "D2")
                axis.setdefault("tickformat", "~g")
    return plot


def plots(panels: Panels) -> list[dict[str, Any]]:
    """Each figure as plotly.js takes it, in the book's style."""
    figures = [panels] if isinstance(panels, go.Figure) else panels
    if not isinstance(figures, Sequence) or not all(isinstance(f, go.Figure) for f in figures):
        raise TypeError(f"expected a plotly figure or a list of them, got {type(panels).__name__}")
    style = {"template": TEMPLATE.to_plotly_json()}
    described = (
        _plain(
            {
                "data": [trace.to_plotly_json() for trace in figure.data],
                "layout": {"height": 340} | figure.layout.to_plotly_json() | style,
                "frames": [frame.to_plotly_json() for frame in figure.frames],
            }
        )
        for figure in figures
    )
    return [_label_log_axes(plot) for plot in described]


def pack(value: Any) -> str:
    """Compress JSON. A part that repeats is stored once in a pool and named as {"$": index}."""
    pool: dict[str, int] = {}

    def share(item: Any) -> Any:
        if isinstance(item, dict):
            item = {key: share(part) for key, part in item.items()}
        elif isinstance(item, list):
            item = [share(part) for part in item]
        else:
            return item
        text = json.dumps(item, separators=(",", ":"), allow_nan=False)
        return {"$": pool.setdefault(text, len(pool))} if len(text) > 60 else item

    root = json.dumps(share(value))
    text = f'{{"root":{root},"pool":[{",".join(pool)}]}}'
    return base64.b64encode(gzip.compress(text.encode(), mtime=0)).decode()


def embed(views: list[list[dict[str, Any]]], controls: list[dict[str, Any]], alt: str) -> None:
    """Output for the site: one view (a list of plots) for each setting of the controls."""
    data = pack({"controls": controls, "views": views})
    text = html.escape(alt)
    markup = (
        f'<figure class="d2c-figure" data-alt="{text}"><p class="d2c-fallback">{text}</p>'
        f'<script type="application/gzip">{data}</script></figure>'
    )
    display({"text/html": markup, "text/plain": alt}, raw=True)


def bundles(panels: Panels, alt: str) -> list[dict[str, Any]]:
    """Output for a notebook: one MIME bundle for each figure."""
    config = {"config": {"displaylogo": False, "responsive": True}}
    return [
        {"application/vnd.plotly.v1+json": plot | config, "text/plain": alt}
        for plot in plots(panels)
    ]


def show(*figures: go.Figure, alt: str) -> None:
    """Show figures, side by side where there is room. `alt` describes them in a sentence."""
    require_alt(alt)
    if building_site():
        embed([plots(figures)], [], alt)
    else:
        for bundle in bundles(figures, alt):
            display(bundle, raw=True)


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
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[_cell(row.get(c), (formats or {}).get(c)) for c in columns] for row in rows]
    numeric = [any(isinstance(row.get(c), numbers.Real) for row in rows) for c in columns]

    def line(tag: str, values: Sequence[Any], texts: Sequence[str]) -> str:
        parts = (
            f'<{tag} style="text-align:{"right" if right else "left"}">'
            f"{value.markup() if isinstance(value, Link) else html.escape(text)}</{tag}>"
            for value, text, right in zip(values, texts, numeric, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = (
        line("td", [row.get(c) for c in columns], texts)
        for row, texts in zip(rows, cells, strict=True)
    )
    markup = (
        f'<div class="d2c-table" tabindex="0"><table><caption>{html.escape(caption)}</caption>'
        f"<thead>{line('th', columns, columns)}</thead>"
        f"<tbody>{''.join(body)}</tbody></table></div>"
    )
    plain = "\n".join([caption, *(" | ".join(row) for row in [columns, *cells])])
    display({"text/html": markup, "text/plain": plain}, raw=True)
