"""One widget mechanism: a function of named controls that returns figures.

With a kernel the function is called when a control moves. On the static site it has been called
for every setting while the book was built, and the same controls choose among the results.
"""

import asyncio
import html
import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import ipywidgets
import numpy as np
from IPython.display import display

from d2c_lib.display.page import PLOTLY, Panels, building_site, bundles, embed, plots, require_alt

MAX_SETTINGS = 2000
SETTLE_SECONDS = 0.05


@dataclass(frozen=True)
class Control:
    kind: str
    label: str
    values: list[Any]
    texts: list[str]
    index: int


def _control(kind: str, label: str, values: list[Any], texts: list[str], value: Any) -> Control:
    if not label.strip():
        raise ValueError("a control needs a label")
    if len(set(texts)) < max(len(texts), 2):
        raise ValueError(f"{label!r} needs two or more values that read differently, got {texts}")
    if value is not None and value not in values:
        raise ValueError(f"{label!r} starts at {value!r}, which is not one of {texts}")
    return Control(kind, label, values, texts, 0 if value is None else values.index(value))


def slider(
    label: str, values: Iterable[float], value: float | None = None, format: str = "{:g}"
) -> Control:
    """A slider over the listed values. A starting `value` that is not listed is added."""
    listed = np.asarray(list(values)).tolist()
    if value is not None:
        value = next((own for own in listed if math.isclose(own, value)), value)
        if value not in listed:
            others = [own for own in listed if format.format(own) != format.format(value)]
            listed = sorted([*others, value])
    return _control("slider", label, listed, list(map(format.format, listed)), value)


def choice(label: str, options: Iterable[Any] | Mapping[str, Any], value: Any = None) -> Control:
    """A menu of values, or of a mapping from the text shown to the value passed."""
    named = options if isinstance(options, Mapping) else {str(own): own for own in options}
    return _control("choice", label, list(named.values()), list(named), value)


def toggle(label: str, value: bool = False) -> Control:
    """A tick box."""
    return _control("toggle", label, [False, True], ["off", "on"], value)


def _input(control: Control) -> ipywidgets.ValueWidget:
    common: dict[str, Any] = {
        "description": control.label,
        "style": {"description_width": "initial"},
    }
    if control.kind == "toggle":
        return ipywidgets.Checkbox(value=bool(control.index), indent=False, **common)
    common |= {"options": [(text, i) for i, text in enumerate(control.texts)]}
    if control.kind == "choice":
        return ipywidgets.Dropdown(value=control.index, **common)
    return ipywidgets.SelectionSlider(value=control.index, continuous_update=False, **common)


class LiveWidget(ipywidgets.VBox):
    """The controls, a status line and the figures, recomputed by the kernel."""

    def __init__(self, draw: Callable[..., Panels], controls: dict[str, Control], alt: str) -> None:
        self.draw, self.controls, self.alt = draw, controls, alt
        self.inputs = {name: _input(control) for name, control in controls.items()}
        self.status, self.output = ipywidgets.HTML(), ipywidgets.Output()
        self.pending: asyncio.TimerHandle | None = None
        row = ipywidgets.HBox(list(self.inputs.values()), layout={"flex_flow": "row wrap"})
        super().__init__([row, self.status, self.output])
        self.add_class("d2c-widget")
        self.recompute()  # An error in the first run fails the cell.
        for box in self.inputs.values():
            box.observe(self.schedule, "value")

    def schedule(self, change: object) -> None:
        """Moves made during a run arrive together after it: only the last starts a new run."""
        if self.pending is not None:
            self.pending.cancel()
        self.pending = asyncio.get_running_loop().call_later(SETTLE_SECONDS, self.respond)

    def respond(self) -> None:
        try:
            self.recompute()
        except (Exception, KeyboardInterrupt) as error:  # No cell is running to show it.
            self.output.outputs = ()
            self.status.value = f"<b>Failed:</b> {html.escape(repr(error))}"

    def recompute(self) -> None:
        chosen = [(name, c, int(self.inputs[name].value)) for name, c in self.controls.items()]
        setting = html.escape(", ".join(f"{c.label} {c.texts[i]}" for _, c, i in chosen))
        self.status.value = f"<progress></progress> Computing {setting}…"
        start = time.perf_counter()
        figures = bundles(self.draw(**{name: c.values[i] for name, c, i in chosen}), self.alt)
        # Holding the height keeps the page from jumping while the figures are replaced.
        height = sum(f[PLOTLY]["layout"]["height"] for f in figures)
        self.output.layout.min_height = f"{height}px"
        self.output.outputs = tuple(
            {"output_type": "display_data", "data": data, "metadata": {}} for data in figures
        )
        self.status.value = f"Computed {setting} in {time.perf_counter() - start:.2f} s"


def widget(
    draw: Callable[..., Panels],
    /,
    *,
    alt: str,
    static: Callable[..., Panels] | None = None,
    **controls: Control,
) -> None:
    """Show `draw(**values)`, a figure or a list of figures, under its controls.

    `static` stands in for `draw` on the site, where every setting is computed beforehand: use it
    to read recorded results or to run fewer episodes.
    """
    require_alt(alt)
    if not controls or not all(isinstance(c, Control) for c in controls.values()):
        raise TypeError("give each argument of draw as a slider, choice or toggle")
    if not building_site():
        display(LiveWidget(draw, controls, alt))
        return
    shape = [len(c.values) for c in controls.values()]
    if (count := math.prod(shape)) > MAX_SETTINGS:
        raise ValueError(f"the controls have {count} settings; the site holds {MAX_SETTINGS}")
    settings = itertools.product(*(c.values for c in controls.values()))
    views = [plots((static or draw)(**dict(zip(controls, s, strict=True)))) for s in settings]
    grid = np.reshape([hash(str(view)) for view in views], shape)
    for axis, control in enumerate(controls.values()):
        if not np.diff(grid, axis=axis).any():
            raise ValueError(f"the control {control.label!r} never changes the figure")
    embed(views, [vars(c) | {"values": None} for c in controls.values()], alt)
