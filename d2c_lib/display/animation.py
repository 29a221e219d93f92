"""Animations, as plotly figures with frames: MuJoCo models and fields on a grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import mujoco
import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike

from d2c_lib.display import shapes
from d2c_lib.display.style import GREY, INK, Figure, figure

CAMERA = {"eye": {"x": 1.6, "y": -0.7, "z": 0.55}, "center": {"x": 0, "y": 0, "z": -0.2}}


def play(
    fig: Figure,
    frames: Sequence[Sequence[Any]],
    labels: Sequence[str],
    *,
    traces: Sequence[int] | None = None,
    seconds: float = 5,
) -> Figure:
    """Animate `fig`. Each frame lists what changes in `traces`: [{"x": ..., "y": ...}, ...]."""
    traces = list(traces or range(len(frames[0])))
    kinds = [{"type": fig.data[i].type} for i in traces]
    fig.frames = [
        go.Frame(name=label, traces=traces, data=[k | d for k, d in zip(kinds, data, strict=True)])
        for data, label in zip(frames, labels, strict=True)
    ]
    timing = {
        "frame": {
            "duration": round(1000 * seconds / len(frames)),
            "redraw": any(kind["type"] != "scatter" for kind in kinds),
        },
        "transition": {"duration": 0},
        "mode": "immediate",
    }
    buttons = [
        {"label": "Play", "method": "animate", "args": [None, timing | {"fromcurrent": True}]},
        {"label": "Pause", "method": "animate", "args": [[None], timing]},
    ]
    steps = [{"label": label, "method": "animate", "args": [[label], timing]} for label in labels]
    below = {"y": 0, "yanchor": "top", "pad_t": 55}
    # Notebooks use these controls of plotly's; the site reads `meta` and draws its own.
    return fig.update_layout(
        meta={"timing": timing},
        updatemenus=[below | {"type": "buttons", "buttons": buttons, "x": 0, "xanchor": "left"}],
        sliders=[below | {"steps": steps, "x": 0.15, "len": 0.85}],
    )


def _moments(length: int, frames: int, dt: float) -> tuple[np.ndarray, list[str]]:
    steps = np.linspace(0, length - 1, min(frames, length)).round().astype(int)
    decimals = max(0, int(np.ceil(-np.log10(dt * max(1, (length - 1) // frames)) - 1e-9)))
    return steps, [f"{step * dt:.{decimals}f} s" for step in steps]


def _coordinates(points: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip("xyz", points.T, strict=False))


def animate(
    model: mujoco.MjModel,
    runs: ArrayLike | Mapping[str, ArrayLike],
    *,
    dt: float | None = None,
    ghost: ArrayLike | None = None,
    goal: ArrayLike | None = None,
    view: str | None = None,
    trail: bool = True,
    frames: int = 61,
    seconds: float | None = None,
    title: str = "",
    height: int = 340,
) -> Figure:
    """Animate states (T+1, ≥ nq) of a MuJoCo model, or several runs by name, overlaid.

    dt: seconds between states; the model's time step by default.
    ghost: the planned states, drawn in grey.
    goal: a point in the world: (3,), or (2,) in the plane of the view.
    view: "xy", "xz", "yz" or "3d"; by default the plane that the joints move in.
    trail: draw the path of a swimmer's head, or of a pole's tip.
    seconds: length of the playback; real time by default.
    """
    named = runs if isinstance(runs, Mapping) else {"": runs}
    if ghost is not None:
        named = {"plan": ghost, **named}
    paths = {name: np.array(states, float, ndmin=2) for name, states in named.items()}
    view = view or shapes.natural_view(model)
    if view not in shapes.VIEWS:
        raise ValueError(f"view must be one of {list(shapes.VIEWS)}, got {view!r}")
    axes = shapes.VIEWS[view]
    solid = view == "3d"
    dt = dt or model.opt.timestep
    steps, labels = _moments(max(map(len, paths.values())), frames, dt)
    geoms = shapes.visible_geoms(model)
    surfaces = [shapes.surface(model, geom, 8 if solid else 12) for geom in geoms]
    tracked = geoms[0], np.zeros((1, 3))
    if view in ("xz", "yz"):
        tracked = geoms[-1], shapes.far_end(model, geoms[-1])[None]

    fig = figure("", "", title=title, height=height, equal=not solid)
    curve = go.Scatter3d if solid else go.Scatter
    moving = {}  # the index of a body's trace -> its points in each frame
    for name, states in paths.items():
        if states.ndim != 2 or states.shape[1] < model.nq:
            raise ValueError(f"run {name!r} needs shape (steps, ≥ {model.nq}), got {states.shape}")
        shown = states.take(steps, axis=0, mode="clip")
        pen = fig.pen(name, dash="dot") | {"width": 3 if solid else 1.2}
        color = pen["color"]
        entry: dict[str, Any] = {"name": name, "legendgroup": name, "hoverinfo": "skip"}
        if trail:
            track = _coordinates(shapes.place(model, *tracked, shown)[:, 0, axes])
            fig.add_trace(curve(**track, mode="lines", line=pen, showlegend=False, **entry))
        parts = [
            shapes.place(model, geom, points, shown)[..., axes]
            for geom, points in zip(geoms, surfaces, strict=True)
        ]
        body = [
            np.vstack([p[k] if solid else shapes.outline(p[k]) for p in parts])
            for k in range(len(steps))
        ]
        moving[len(fig.data)] = body
        entry |= _coordinates(body[0]) | {"showlegend": bool(name)}
        entry["opacity"] = 0.4 if color == GREY else 0.85
        if solid:
            i, j, k = shapes.triangles(surfaces).T
            fig.add_mesh3d(i=i, j=j, k=k, color=color, flatshading=True, **entry)
        else:
            edge = {"color": INK, "width": 0.4, "simplify": False}  # tells limbs apart
            fig.add_scatter(mode="lines", line=edge, fill="toself", fillcolor=color, **entry)
    cloud = [points for body in moving.values() for points in body]
    if goal is not None:
        goal = np.array(goal, float, ndmin=2)
        cloud.append(goal[:, axes] if goal.size == 3 else goal)
        marker = {"color": INK, "symbol": "circle" if solid else "x", "size": 6 if solid else 10}
        fig.add_trace(curve(**_coordinates(cloud[-1]), mode="markers", marker=marker, name="goal"))
    _frame(fig, np.vstack(cloud), axes)
    if len(steps) == 1:
        return fig
    changes = [list(map(_coordinates, frame)) for frame in zip(*moving.values(), strict=True)]
    return play(fig, changes, labels, traces=list(moving), seconds=seconds or steps[-1] * dt)


def _frame(fig: Figure, cloud: np.ndarray, axes: list[int]) -> None:
    """Label the axes, and fit them around the points (n, axes) at one scale."""
    low, high = np.nanpercentile(cloud, [0, 100], axis=0)
    size = max(high - low)
    # A thin box would crowd its tick labels.
    half = np.maximum(high - low, 0.3 * size) / 2 + 0.06 * size
    layout = {
        f"{letter}axis": {"title": f"{'xyz'[axis]} (m)", "range": [centre - reach, centre + reach]}
        for letter, axis, centre, reach in zip("xyz", axes, (low + high) / 2, half, strict=False)
    }
    if len(axes) == 3:
        fig.layout.scene.update(layout, aspectratio=_coordinates(3 * half / size), camera=CAMERA)
    else:  # Let the wider direction fill the figure.
        fig.update_layout(layout, xaxis_constrain="range", yaxis_constrain="range")


def _grids(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values, float)
    side = round(values.shape[-1] ** 0.5)
    if side**2 != values.shape[-1]:
        raise ValueError(f"a state must be a square grid stored by rows, got shape {values.shape}")
    return values.reshape(-1, side, side).round(2)


def field(
    state: ArrayLike,
    *,
    title: str = "",
    label: str = "φ",
    limits: tuple[float, float] = (-1.5, 1.5),
    height: int = 300,
) -> Figure:
    """A heat map of one state (n²,): an n × n grid stored by rows."""
    fig = figure("column", "row", title=title, equal=True, height=height)
    fig.add_heatmap(
        z=_grids(state)[0],
        zmin=limits[0],
        zmax=limits[1],
        colorscale="RdBu_r",
        colorbar={"title": label, "thickness": 12, "outlinewidth": 0},
    )
    return fig.update_layout(xaxis_showgrid=False, yaxis_showgrid=False, yaxis_autorange="reversed")


def animate_field(
    states: ArrayLike, *, dt: float, frames: int = 26, seconds: float = 5, **options: Any
) -> Figure:
    """Animate states (T+1, n²) as a heat map. `options` are those of `field`."""
    grids = _grids(states)
    steps, labels = _moments(len(grids), frames, dt)
    fig = field(grids[0].ravel(), **options)
    return play(fig, [[{"z": grids[step]}] for step in steps], labels, seconds=seconds)
