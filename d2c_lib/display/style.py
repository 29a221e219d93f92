"""The book's one visual style, and a plotly figure with short methods for drawing in it."""

import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike

INK = "#22272e"  # In dark mode the site swaps this and other dim colours: see figures.js.
GREY = "#8a9099"
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#8470e0", "#999933")

# The first pattern found in a trace's name gives its colour and dash. The hues are Okabe and
# Ito's; there are more methods than safe hues, so the learned policies also differ by their dashes.
METHODS = {
    "ppo": ("#b2182b", "longdash"),
    "paper s ddpg": ("#5c3a10", "dot"),
    "ddpg": ("#a6611a", "dash"),
    "td3": ("#8470e0", "dashdot"),
    "sac": ("#999933", "dot"),
    "replanning": ("#cc79a7", "solid"),
    "open loop": ("#d55e00", "solid"),
    "paper|printed": ("#e69f00", "solid"),
    "exact|ddp": ("#009e73", "solid"),
    "ilqr|textbook": ("#56b4e9", "solid"),
    "robust|feedback|d2c": ("#0072b2", "solid"),
    "plan|nominal": (GREY, "dash"),
    "predicted|goal": (INK, "dot"),
}

_AXIS = {
    "automargin": True,
    "gridcolor": "rgba(138,144,153,0.2)",
    "linecolor": GREY,
    "zeroline": False,
    "ticklabelstandoff": 4,
    "exponentformat": "power",
    "minexponent": 5,
    "minorloglabels": "none",
    "title_standoff": 8,
}
_AXIS_3D = {"gridcolor": "rgba(138,144,153,0.4)", "showbackground": False, "nticks": 5}
TEMPLATE = go.layout.Template(
    layout={
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
        "colorway": PALETTE,
        "colorscale": {"sequential": "Viridis", "diverging": "RdBu"},
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "title": {"x": 0, "y": 0.99, "yanchor": "top", "font_size": 14, "automargin": True},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "maxheight": 400},
        "xaxis": _AXIS,
        "yaxis": _AXIS,
        "scene": {"xaxis": _AXIS_3D, "yaxis": _AXIS_3D, "zaxis": _AXIS_3D},
    }
)


def _method(name: str) -> tuple[str, str] | None:
    text = re.sub(r"[\W_]+", " ", f" {name.lower()} ")
    return next((style for key, style in METHODS.items() if re.search(f" ({key}) ", text)), None)


def colour(method: str) -> str:
    """The colour that a method has throughout the book."""
    style = _method(method)
    if style is None:
        raise ValueError(f"no colour for {method!r}: the name must hold one of {list(METHODS)}")
    return style[0]


class Figure(go.Figure):
    """A plotly figure. Each added method draws one thing and returns the figure.

    `name` is the legend entry and picks the colour (see `METHODS`); `color` ("#rrggbb") overrides
    it. Other keyword arguments go to the plotly trace.
    """

    def pen(self, name: str, color: str | None = None, dash: str | None = None) -> dict[str, Any]:
        """The line style for `name`: its method's, or else a colour this figure has not used."""
        used = {t.name: t.line.color for t in self.data if "line" in t}
        used |= {t.name: t.marker.color for t in self.data if t.type == "bar"}
        free = [c for c in PALETTE if c not in used.values()] or [GREY]
        usual = _method(name) or (used.get(name) or free[0], "solid")
        return {"color": color or usual[0], "dash": dash or usual[1], "width": 2.2}

    def _entry(self, name: str) -> dict[str, Any]:
        listed = any(t.name == name and t.showlegend for t in self.data)
        return {"name": name, "legendgroup": name, "showlegend": bool(name) and not listed}

    def line(
        self,
        x: ArrayLike,
        y: ArrayLike,
        name: str = "",
        *,
        color: str | None = None,
        dash: str | None = None,
        markers: bool = False,
        **trace: Any,
    ) -> Self:
        """A curve."""
        mode = "lines+markers" if markers else "lines"
        style = {"mode": mode, "line": self.pen(name, color, dash)} | self._entry(name) | trace
        return self.add_scatter(x=np.asarray(x), y=np.asarray(y), **style)

    def points(
        self,
        x: ArrayLike,
        y: ArrayLike,
        name: str = "",
        *,
        color: str | None = None,
        symbol: str = "circle",
        size: float = 8,
        **trace: Any,
    ) -> Self:
        """Markers with no line."""
        trace = {"mode": "markers", "marker": {"symbol": symbol, "size": size}} | trace
        return self.line(np.atleast_1d(x), np.atleast_1d(y), name, color=color, **trace)

    def paths(
        self, x: ArrayLike, y: ArrayLike, name: str = "", *, color: str | None = None, **trace: Any
    ) -> Self:
        """Many thin curves: y is (curves, points), and x the same or (points,)."""
        rows = np.array(np.broadcast_arrays(x, np.atleast_2d(y)), float)
        xs, ys = np.insert(rows, rows.shape[2], np.nan, axis=2).reshape(2, -1)  # NaN lifts the pen.
        style: dict[str, Any] = {"line_width": 1.2, "opacity": 0.6, "hoverinfo": "skip"} | trace
        return self.line(xs, ys, name, color=color, **style)

    def band(
        self,
        x: ArrayLike,
        y: ArrayLike,
        name: str = "",
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        color: str | None = None,
        **line: Any,
    ) -> Self:
        """A mean with a band.

        From samples y (samples, points), the band holds their middle 80% and NaN is left out.
        With `low` and `high`, y is the centre line (points,).
        """
        x = np.asarray(x)
        y = np.asarray(y, float)
        if low is None or high is None:
            if y.ndim != 2 or y.shape[1] != len(x):
                raise ValueError(f"y must have shape (samples, {len(x)}), got {y.shape}")
            seen = np.isfinite(y).any(axis=0)
            x = x[seen]
            samples = np.where(np.isfinite(y), y, np.nan)[:, seen]
            low, high = np.nanpercentile(samples, [10, 90], axis=0)
            y = np.nanmean(samples, axis=0)
        known = np.isfinite(low) & np.isfinite(high)
        color = self.pen(name, color)["color"]
        self.add_scatter(
            x=np.r_[x[known], x[known][::-1]],
            y=np.r_[np.compress(known, low), np.compress(known, high)[::-1]],
            mode="none",
            fill="toself",
            fillcolor=color,
            opacity=0.18,
            hoverinfo="skip",
            name=name,
            legendgroup=name,
            showlegend=False,
        )
        return self.line(x, y, name, color=color, **line)

    def bars(
        self,
        labels: Sequence[str],
        heights: ArrayLike,
        name: str = "",
        *,
        color: str | None = None,
        **trace: Any,
    ) -> Self:
        """Bars; several calls stand side by side."""
        style = {"marker_color": self.pen(name, color)["color"]} | self._entry(name) | trace
        return self.add_bar(x=list(labels), y=np.asarray(heights), **style)

    def level(self, *, x: float | None = None, y: float | None = None, text: str = "") -> Self:
        """A dotted line across the figure at one x or one y, on linear or log axes."""
        pen = {"color": GREY, "dash": "dot", "width": 1.5}
        label = {"text": text, "textposition": "end", "yanchor": "bottom", "font_size": 12}
        if y is not None:
            self.add_hline(y, line=pen, label=label)
        if x is not None:
            self.add_vline(x, line=pen, label=label | {"textangle": -90, "xanchor": "right"})
        return self


def figure(
    x: str,
    y: str,
    *,
    title: str = "",
    logx: bool = False,
    logy: bool = False,
    xrange: Sequence[float] | None = None,
    yrange: Sequence[float] | None = None,
    equal: bool = False,
    height: int = 340,
) -> Figure:
    """An empty figure. `x` and `y` label the axes, with units; ranges are in data units."""
    fig = Figure(layout={"template": TEMPLATE, "height": height, "title": title})
    for axis, label, log, span in (("xaxis", x, logx, xrange), ("yaxis", y, logy, yrange)):
        if log and span is not None:
            span = list(np.log10(span))
        fig.layout[axis] = {"title": label, "type": "log" if log else None, "range": span}
    if equal:
        fig.update_layout(yaxis_scaleanchor="x", xaxis_constrain="domain", yaxis_constrain="domain")
    return fig
