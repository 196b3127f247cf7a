"""Surfaces: a map on its meshes, seen from each side.

A view is worked out once, as the vertex that each pixel shows and the light that falls on it.
Drawing a map is then a look-up, however fine the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxanova._clusters.neighbours import connected_parts, mesh_edges
from jaxanova._findings.anatomy import Surface
from jaxanova._images.hemispheres import side_of_points, side_of_structure
from jaxanova._images.layout import Layout
from jaxanova._report.colours import INK, Scale, greys
from jaxanova._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 560  # Along a view's longer side.
# Each view's rows are the directions across, up and towards the eye.
_EYES = {
    "left": np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]),
    "right": np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
    "above": np.eye(3),
}
_FROM = {"left": "from the left", "right": "from the right", "above": "from above"}
_LAMP = np.array([-0.25, 0.35, 0.9])
_CORTEX_GREY, _UNANALYSED_GREY = 0.93, 0.4


class View(NamedTuple):
    """`positions` holds each pixel's place in the responses, or -1; `light` is NaN off the mesh."""

    title: str
    positions: Array
    light: Array


class _Sheet(NamedTuple):
    """One connected mesh. `positions` gives each vertex's place in the responses."""

    points: Array
    faces: Array
    positions: Array


def views_of(layout: Layout, surface: Surface) -> list[View]:
    """Give the lateral views and then the medial; for a mesh of no known side, three plain ones."""
    lateral, medial, sheets = [], [], _sheets(surface)
    for number, sheet in enumerate(sheets, 1):
        if side := _side(layout, sheet):
            other = "right" if side == "left" else "left"
            lateral.append(_view(sheet, side, f"{side.title()}, lateral"))
            medial.append(_view(sheet, other, f"{side.title()}, medial"))
            continue
        name, spans = f"Mesh {number}" if len(sheets) > 1 else "Seen", np.ptp(sheet.points, axis=0)
        seen = [eye for eye, turn in _EYES.items() if (np.abs(turn[:2]) @ spans).min() > 0]
        lateral += [_view(sheet, eye, f"{name} {_FROM[eye]}") for eye in seen]
    return lateral + medial


def _sheets(surface: Surface) -> list[_Sheet]:
    """Part the hemispheres. A mesh in many pieces is drawn as one."""
    size, faces = len(surface.points), surface.faces
    part = connected_parts(mesh_edges(faces), np.arange(size), size, np.zeros(size))[faces[:, 0]]
    large = np.flatnonzero(np.bincount(part) > len(faces) / 4)
    # A stray piece, as a gap in the data leaves, goes with the hemisphere numbered before it.
    group = np.searchsorted(large[1:], part, side="right")
    sheets = []
    for number in np.unique(group):
        positions, local = np.unique(faces[group == number], return_inverse=True)
        sheets.append(_Sheet(surface.points[positions], local.reshape(-1, 3), positions))
    return sheets


def _side(layout: Layout, sheet: _Sheet) -> str | None:
    """Ask the images which hemisphere a sheet is, and otherwise see where it lies."""
    space, first = layout.space, sheet.positions[0]
    named = space.hemisphere if space else None
    if space and space.kind == "cifti":
        named = side_of_structure(str(space.axis.name[first]))
    elif space and space.meshes:
        ends = np.cumsum([len(points) for points, _ in space.meshes.values()])
        named = side_of_structure(list(space.meshes)[np.searchsorted(ends, first, "right")])
    return named or side_of_points(sheet.points)


def _view(mesh: _Sheet, eye: str, title: str) -> View:
    turned = mesh.points @ _EYES[eye].T
    turned = turned - turned.min(axis=0)
    turned *= (_PIXELS - 1) / turned[:, :2].max()
    face = _nearest_faces(turned, mesh.faces)
    hit = face >= 0
    corners = mesh.faces[face[hit]]
    weights = _barycentric(turned[corners, :2], np.argwhere(hit)[:, ::-1])
    normals = np.einsum("pc,pcd->pd", weights, _vertex_normals(turned, mesh.faces)[corners])
    facing = np.abs(normals @ _LAMP) / np.fmax(np.linalg.norm(normals, axis=1), 1e-12)
    positions, light = np.full(face.shape, -1), np.full(face.shape, np.nan)
    positions[hit] = mesh.positions[corners[np.arange(len(corners)), weights.argmax(axis=1)]]
    light[hit] = 0.45 + 0.55 * facing
    return View(title, positions, light)


def _nearest_faces(turned: Array, faces: Array) -> Array:
    """Paint the faces' numbers from back to front (the painter's algorithm); -1 is empty."""
    from PIL import Image, ImageDraw

    width, height = np.ceil(turned[:, :2].max(axis=0)).astype(int) + 1
    image = Image.new("I", (int(width), int(height)), -1)
    order = np.argsort(turned[faces, 2].sum(axis=1))
    polygon = ImageDraw.Draw(image).polygon
    outlines = turned[faces[order], :2].round().reshape(-1, 6)
    for number, outline in zip(order.tolist(), outlines.tolist(), strict=True):
        polygon(outline, fill=number)
    return np.asarray(image)


def _barycentric(triangles: Array, pixels: Array) -> Array:
    """Weigh each corner by the area of the triangle that the pixel makes with the other two."""
    spokes = triangles - pixels[:, None]
    following, last = np.roll(spokes, -1, axis=1), np.roll(spokes, -2, axis=1)
    areas = np.abs(following[..., 0] * last[..., 1] - following[..., 1] * last[..., 0]) + 1e-9
    return np.asarray(areas / areas.sum(axis=1, keepdims=True))


def _vertex_normals(points: Array, faces: Array) -> Array:
    a, b, c = points[faces.T]
    of_faces = np.repeat(np.cross(b - a, c - a), 3, axis=0)
    return np.column_stack([np.bincount(faces.ravel(), part, len(points)) for part in of_faces.T])


def columns_of(views: Sequence[View]) -> int:
    """Count the views in a row."""
    return 3 if len(views) % 3 == 0 else min(2, len(views))


def draw_surface(
    ax: Axes, layout: Layout, views: Sequence[View], values: Array, scale: Scale, analysed: Array
) -> None:
    """Draw a map, blank where it is NaN, and darken what was not analysed."""
    # A last entry serves the position -1.
    by_position = np.append(layout.expand(values), np.nan)
    inside = np.append(layout.expand(analysed, False), False)
    across = columns_of(views)
    width = 1.05 * max(view.light.shape[1] for view in views)
    height = max(view.light.shape[0] for view in views) + 0.09 * _PIXELS
    for number, view in enumerate(views):
        bare = np.where(inside[view.positions], _CORTEX_GREY, _UNANALYSED_GREY)
        picture = scale.paint(by_position[view.positions], greys(bare))
        picture[..., :3] = picture[..., :3] * np.nan_to_num(view.light, nan=1).clip(0, 1)[..., None]
        picture[np.isnan(view.light)] = 255
        middle, top = (number % across + 0.5) * width, -(number // across) * height
        rows, columns = view.light.shape
        extent = (middle - columns / 2, middle + columns / 2, top - rows, top)
        ax.imshow(picture, origin="lower", extent=extent, interpolation="bilinear")
        ax.text(middle, top - rows - 8, view.title, ha="center", va="top", size=8, color=INK)
    ax.set(xlim=(0, across * width), ylim=(-height * -(-len(views) // across), 0), aspect="equal")
    ax.set_axis_off()
