"""A mesh as it is seen along each axis: the vertex and the shade at every pixel.

Matplotlib takes seconds over the triangles of one view of a cortex. These are worked out once for a mesh, and
a map is then drawn on it as an image.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ovb.base._types import Array
from ovb.study._surface import Mesh

_PIXELS = 300  # along the longest side of a piece, which is about as many as a figure gives it
_LEAST_SHARE = 0.15  # of the vertices: a smaller piece, or a shorter side of its box, gets no view of its own
_EDGE = 1e-6  # of a triangle: a pixel on the edge between two then belongs to both, not to neither
_CANDIDATES = 2**21  # pairs of a triangle and a pixel that are tested at a time
# The axis and the side from which it is seen, then the axis that points up in the picture.
_SIGHTS = ((0, -1, 2), (0, 1, 2), (2, 1, 1), (2, -1, 1), (1, 1, 2), (1, -1, 2))


class View(NamedTuple):
    """Both arrays are (rows, columns), from the lower left."""

    name: str
    vertices: Array  # the nearest one of the foremost triangle; -1 beside the mesh
    shade: Array  # the cosine between the surface's normal and the line of sight


def _facing(mesh: Mesh) -> Array:
    """(vertices, 3): the share of the area around each that shows along each axis, however triangles wind."""
    corners = mesh.points[mesh.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.column_stack([np.abs(normals), np.linalg.norm(normals, axis=1)]).repeat(3, axis=0)
    sums = np.column_stack([np.bincount(mesh.triangles.ravel(), part, len(mesh.points)) for part in areas.T])
    return sums[:, :3] / np.where(sums[:, 3:] > 0, sums[:, 3:], 1)


def _covered(x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """The pixels inside triangles of (n, 3) corners: each one's triangle, row, column and 3 weights."""
    left, bottom = (np.ceil(each.min(axis=1) - _EDGE).astype(int) for each in (x, y))
    widths = np.floor(x.max(axis=1) + _EDGE).astype(int) - left + 1
    heights = np.floor(y.max(axis=1) + _EDGE).astype(int) - bottom + 1
    counts = widths * heights
    owners = np.arange(len(x)).repeat(counts)
    up, across = np.divmod(np.arange(len(owners)) - (counts.cumsum() - counts)[owners], widths[owners])
    rows = bottom[owners] + up
    columns = left[owners] + across
    # A corner's weight is the share of the area that lies between the pixel and the opposite side.
    dx = x[owners] - columns[:, None]
    dy = y[owners] - rows[:, None]
    areas = dx[:, [1, 2, 0]] * dy[:, [2, 0, 1]] - dx[:, [2, 0, 1]] * dy[:, [1, 2, 0]]
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = areas / areas.sum(axis=1, keepdims=True)
    inside = (weights >= -_EDGE).all(axis=1) & np.isfinite(weights).all(axis=1)
    return owners[inside], rows[inside], columns[inside], weights[inside]


def _view(name: str, placed: Array, triangles: Array, facing: Array) -> View:
    """By a depth buffer. `placed` has each vertex's column, row, and nearness to the eye."""
    x, y, near = placed[triangles].transpose(2, 0, 1)
    x, y = x - x.min(), y - y.min()
    shape = int(y.max()) + 2, int(x.max()) + 2
    nearest, vertices, shade = np.full(shape, -np.inf), np.full(shape, -1), np.zeros(shape)
    boxes = ((np.ptp(x, axis=1) + 1) * (np.ptp(y, axis=1) + 1)).sum()
    for batch in np.array_split(np.arange(len(x)), min(int(boxes // _CANDIDATES) + 1, len(x))):
        owners, rows, columns, weights = _covered(x[batch], y[batch])
        depths = (near[batch[owners]] * weights).sum(axis=1)
        np.maximum.at(nearest, (rows, columns), depths)
        seen = depths == nearest[rows, columns]
        pixels = rows[seen], columns[seen]
        corners = triangles[batch[owners[seen]]]
        vertices[pixels] = corners[np.arange(len(corners)), weights[seen].argmax(axis=1)]
        shade[pixels] = (facing[corners] * weights[seen]).sum(axis=1)
    return View(name, vertices, shade)


def _pieces(mesh: Mesh) -> list[Array]:
    """The triangles of each large piece, so that two hemispheres do not hide each other's inner sides."""
    _, labels = connected_components(mesh.graph.adjacency(), directed=False)
    large = np.flatnonzero(np.bincount(labels) >= _LEAST_SHARE * len(labels))
    if len(large) < 2:
        return [mesh.triangles]
    owners = np.where(np.isin(labels, large), labels, large[0])[mesh.triangles[:, 0]]
    return [mesh.triangles[owners == label] for label in large]


@lru_cache(1)
def views(mesh: Mesh) -> list[list[View]]:
    """A row of views for each piece, all at one scale. A flat mesh is not shown edge on."""
    facing, pieces = _facing(mesh), _pieces(mesh)
    extents = np.max([np.ptp(mesh.points[piece.ravel()], axis=0) for piece in pieces], axis=0)
    scale = _PIXELS / (float(extents.max()) or 1.0)
    broad = extents >= _LEAST_SHARE * np.median(extents)
    rows: list[list[View]] = [[] for _ in pieces]
    for axis, side, up in _SIGHTS:
        if np.delete(broad, axis).all():
            eye, top = side * np.eye(3)[axis], np.eye(3)[up]
            placed = scale * mesh.points @ np.array([np.cross(top, eye), top, eye]).T
            name = "from " + ("+" if side > 0 else "\N{MINUS SIGN}") + "xyz"[axis]
            for row, piece in zip(rows, pieces, strict=True):
                row.append(_view(name, placed, piece, facing[:, axis]))
    return rows
