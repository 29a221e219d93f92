"""The geometry of a MuJoCo model as points, so that it can be drawn without OpenGL.

Each geom is the convex hull of a few points on its surface.
"""

import itertools

import mujoco
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

GEOM = mujoco.mjtGeom
VIEWS = {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2], "3d": [0, 1, 2]}


def surface(model: mujoco.MjModel, geom: int, sides: int = 12) -> np.ndarray:
    """Points (n, 3) on a geom, in its own frame."""
    kind = GEOM(model.geom_type[geom])
    size = model.geom_size[geom]
    centre, half = model.geom_aabb[geom].reshape(2, 3)
    # The unit sphere, with `sides` points to a great circle.
    down, around = np.mgrid[: sides // 2 + 1, :sides].reshape(2, -1) * 2 * np.pi / sides
    ball = np.c_[np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)]
    ball = np.unique(ball.round(12), axis=0)  # Each pole once.
    if kind in (GEOM.mjGEOM_SPHERE, GEOM.mjGEOM_ELLIPSOID):
        return ball * half
    if kind in (GEOM.mjGEOM_CAPSULE, GEOM.mjGEOM_CYLINDER):
        cap = ball[ball[:, 2] >= 0 if kind == GEOM.mjGEOM_CAPSULE else ball[:, 2] == 0]
        top = cap * size[0] + [0, 0, size[1]]
        return np.vstack([top, top * [1, 1, -1]])
    # A box, and the bounding box of anything else.
    return centre + half * np.array(list(itertools.product([-1, 1], repeat=3)))


def far_end(model: mujoco.MjModel, geom: int) -> np.ndarray:
    """The point (3,) of a geom, in its own frame, that lies farthest from its body's origin."""
    points = surface(model, geom)
    turned = Rotation.from_quat(model.geom_quat[geom, [1, 2, 3, 0]]).apply(points)  # w goes last
    return points[np.linalg.norm(model.geom_pos[geom] + turned, axis=1).argmax()]


def visible_geoms(model: mujoco.MjModel) -> list[int]:
    """The geoms that move and that MuJoCo's viewer would show."""
    shown = (model.geom_group < 3) & (model.geom_rgba[:, 3] > 0)
    moving = (model.body_weldid[model.geom_bodyid] > 0) & (model.geom_type != GEOM.mjGEOM_PLANE)
    geoms = np.flatnonzero(moving & shown if (moving & shown).any() else moving).tolist()
    if not geoms:
        raise ValueError("the model has no moving geom to draw")
    return geoms


def place(model: mujoco.MjModel, geom: int, points: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Where points (n, 3) of a geom are in the world (T, n, 3), along states (T, ≥ nq)."""
    data = mujoco.MjData(model)
    world = np.full((len(states), *points.shape), np.nan)
    for t in np.flatnonzero(np.isfinite(states).all(axis=1)):
        data.qpos[:] = states[t, : model.nq]
        mujoco.mj_kinematics(model, data)
        world[t] = data.geom_xpos[geom] + points @ data.geom_xmat[geom].reshape(3, 3).T
    return world


def natural_view(model: mujoco.MjModel) -> str:
    """The coordinate plane that the joints keep the model in, or "3d"."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    hinges = model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE
    slides = model.jnt_type == mujoco.mjtJoint.mjJNT_SLIDE
    for view, normal in (("xz", 1), ("xy", 2), ("yz", 0)):
        along = abs(data.xaxis[:, normal])
        if ((hinges & (along > 0.999)) | (slides & (along < 0.001))).all():
            return view
    return "3d"


def outline(points: np.ndarray) -> np.ndarray:
    """The closed outline (m, 2) of points (n, 2), then a row of NaN that lifts the pen."""
    if not np.isfinite(points).all():
        return np.full((1, 2), np.nan)
    corners = ConvexHull(points, qhull_options="Pp C0.00001").vertices
    return np.vstack([points[[*corners, corners[0]]], [np.nan, np.nan]])


def triangles(surfaces: list[np.ndarray]) -> np.ndarray:
    """The faces (m, 3) of several geoms, as indices into their stacked points."""
    starts = np.cumsum([0, *map(len, surfaces)])
    return np.vstack([ConvexHull(s).simplices + i for s, i in zip(surfaces, starts, strict=False)])
