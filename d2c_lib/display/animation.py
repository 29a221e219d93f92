"""Animations, as plotly figures with frames: MuJoCo models and fields on a grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import mujoco
import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike

from d2c_lib.display import shapes
from d2c_lib.display.style import GREY, INK, Figure, faded, figure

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
    traces = list(range(len(frames[0])) if traces is None else traces)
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
    below = {"y": 0, "yanchor": "top", "pad": {"t": 55}}
    # Notebooks use these controls of plotly's; the site reads `meta` and draws its own.
    return fig.update_layout(
        meta={"timing": timing},
        updatemenus=[below | {"type": "buttons", "buttons": buttons, "x": 0, "xanchor": "left"}],
        sliders=[below | {"steps": steps, "x": 0.15, "len": 0.85}],
    )


def _moments(length: int, frames: int, dt: float) -> tuple[np.ndarray, list[str]]:
    steps = np.unique(np.linspace(0, length - 1, frames).round().astype(int))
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
    named = dict(runs) if isinstance(runs, Mapping) else {"": runs}
    paths = {name: np.atleast_2d(np.asarray(states, float)) for name, states in named.items()}
    if ghost is not None:
        paths = {"plan": np.atleast_2d(np.asarray(ghost, float))} | paths
    for name, states in paths.items():
        if states.ndim != 2 or states.shape[1] < model.nq:
            raise ValueError(f"run {name!r} needs shape (steps, ≥ {model.nq}), got {states.shape}")
    view = view or shapes.natural_view(model)
    if view not in (*shapes.VIEWS, "3d"):
        raise ValueError(f"view must be one of {[*shapes.VIEWS, '3d']}, got {view!r}")
    solid, axes = view == "3d", shapes.VIEWS.get(view, [0, 1, 2])
    dt = dt or model.opt.timestep
    steps, labels = _moments(max(map(len, paths.values())), frames, dt)
    geoms = shapes.visible_geoms(model)
    surfaces = [shapes.surface(model, geom, 8 if solid else 12) for geom in geoms]
    tracked, tip = geoms[0], np.zeros(3)
    if view in ("xz", "yz"):
        tracked, tip = geoms[-1], shapes.far_end(model, geoms[-1])

    bodies, tracks = {}, {}  # name -> for each geom, (frames, points, axes); name -> (frames, axes)
    for name, states in paths.items():
        position, rotation = shapes.poses(model, states[np.minimum(steps, len(states) - 1)])
        tracks[name] = (position[:, tracked] + rotation[:, tracked] @ tip)[:, axes]
        bodies[name] = [
            (position[:, g, None] + points @ rotation[:, g].mT)[..., axes]
            for g, points in zip(geoms, surfaces, strict=True)
        ]
    cloud = [part.reshape(-1, len(axes)) for body in bodies.values() for part in body]
    if goal is not None:
        goal = np.asarray(goal, float)
        goal = (goal[axes] if len(goal) == 3 else goal)[None]
        cloud.append(goal)
    low, high = np.nanmin(np.vstack(cloud), axis=0), np.nanmax(np.vstack(cloud), axis=0)
    size = (high - low).max()
    if solid:  # A thin box would crowd its tick labels.
        slack = np.maximum(0.45 * size - (high - low), 0) / 2
        low, high = low - slack, high + slack
    ranges = np.c_[low - 0.06 * size, high + 0.06 * size].tolist()
    decimals = int(np.ceil(3 - np.log10(size)))  # Finer than a pixel.

    def drawn(name: str, k: int) -> dict[str, np.ndarray]:
        parts = [part[k] if solid else shapes.outline(part[k]) for part in bodies[name]]
        return _coordinates(np.vstack(parts).round(decimals))

    titles = [f"{'xyz'[axis]} (m)" for axis in axes]
    fig = figure(titles[0], titles[1], title=title, height=height, equal=not solid)
    if solid:
        scene: dict[str, Any] = {
            f"{axis}axis": {"title": {"text": text}, "range": span}
            for axis, text, span in zip("xyz", titles, ranges, strict=True)
        }
        scene["aspectratio"] = dict(zip("xyz", 1.5 * np.ptp(ranges, axis=1) / size, strict=True))
        fig.update_layout(scene=scene | {"camera": CAMERA})
    else:
        # With equal scales, let the wider direction fill the figure.
        fig.update_xaxes(range=ranges[0], constrain="range")
        fig.update_yaxes(range=ranges[1], constrain="range")
    curve = go.Scatter3d if solid else go.Scatter
    moving = []
    for name in paths:
        pen: dict[str, Any] = fig.pen(name) | {"dash": "dot", "width": 3 if solid else 1.2}
        entry: dict[str, Any] = {"name": name, "legendgroup": name, "hoverinfo": "skip"}
        if trail:
            track = _coordinates(tracks[name])
            fig.add_trace(curve(**track, mode="lines", line=pen, showlegend=False, **entry))
        moving.append(len(fig.data))
        entry |= drawn(name, 0) | {"showlegend": bool(name)}
        opacity = 0.3 if pen["color"] == GREY else 0.8
        if solid:
            faces = dict(zip("ijk", shapes.triangles(surfaces).T, strict=True))
            fig.add_mesh3d(color=pen["color"], opacity=opacity, flatshading=True, **faces, **entry)
        else:
            edge = {"color": pen["color"], "width": 1, "simplify": False}
            fill = faded(pen["color"], opacity)
            fig.add_scatter(mode="lines", line=edge, fill="toself", fillcolor=fill, **entry)
    if goal is not None:
        marker = {"color": INK, "symbol": "circle" if solid else "x", "size": 6 if solid else 10}
        fig.add_trace(curve(**_coordinates(goal), mode="markers", marker=marker, name="goal"))
    if len(steps) == 1:
        return fig
    changes = [[drawn(name, k) for name in paths] for k in range(len(steps))]
    return play(fig, changes, labels, traces=moving, seconds=seconds or steps[-1] * dt)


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
        colorbar={"title": {"text": label}, "thickness": 12, "outlinewidth": 0},
    )
    return fig.update_xaxes(showgrid=False).update_yaxes(showgrid=False, autorange="reversed")


def animate_field(
    states: ArrayLike, *, dt: float, frames: int = 26, seconds: float = 5, **options: Any
) -> Figure:
    """Animate states (T+1, n²) as a heat map. `options` are those of `field`."""
    grids = _grids(states)
    steps, labels = _moments(len(grids), frames, dt)
    fig = field(grids[0].ravel(), **options)
    return play(fig, [[{"z": grids[step]}] for step in steps], labels, seconds=seconds)
