"""Which units or vertices are neighbours: from the file of --graph, or else from the units' coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._names import listed
from ovb.data.images._surfaces import is_mesh, read_mesh
from ovb.data.tables._gal import read_gal
from ovb.data.tables._table import Table
from ovb.data.tables._values import MissingCodes, NumberReader
from ovb.study._graph import Graph
from ovb.study._surface import Mesh

AXES = ("unit_x", "unit_y")
_RIGHT_ANGLE = 0.05  # the cosine of 87 degrees, so that rounded coordinates give a square grid no diagonals
_CANDIDATES = 6  # units nearest to a pair's midpoint: the pair itself, and a lattice's four equally near ones


class GraphFile(NamedTuple):
    """What --graph names."""

    path: Path
    names: list[str]  # a mesh's vertices are named by their numbers, from 0
    graph: Graph
    mesh: Mesh | None

    @classmethod
    def read(cls, path: Path, encoding: str | None, notes: list[str]) -> GraphFile:
        if not is_mesh(path):
            return cls(path, *read_gal(path, encoding, notes), None)
        mesh = read_mesh(path)
        return cls(path, list(map(str, range(len(mesh.points)))), mesh.graph, mesh)

    def described(self) -> str:
        source = "the edges of the mesh" if self.mesh else "as listed in"
        return f"{source} {self.path.name}; {counted(self.graph)}"


def counted(graph: Graph) -> str:
    """How many neighbours the locations have, for the account of what was read."""
    counts = np.diff(graph.adjacency().indptr)
    return f"{counts.sum() // 2:,} pairs, or {counts.min()} to {counts.max()} neighbours each"


def gabriel_graph(points: Array) -> Graph:
    """Two of these distinct points are neighbours unless a third lies in or on the circle between them.

    That circle has the pair as its diameter, so the third point sees the pair at a right angle or more
    (Gabriel and Sokal's graph). It needs no distance to be chosen, joins all points into one piece, and gives
    a square grid its four neighbours. Its edges are among those of any Delaunay triangulation.
    """
    from scipy.spatial import Delaunay, KDTree

    count = len(points)
    points = points - points.mean(axis=0)
    if count <= _CANDIDATES:
        pairs = np.column_stack(np.triu_indices(count, 1))
    else:
        triangles = Delaunay(points, qhull_options="QJ").simplices  # joggled, for points on a line or grid
        pairs = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    ends = points[pairs]
    _, third = KDTree(points).query(ends.mean(axis=1), list(range(1, min(_CANDIDATES, count) + 1)))
    first, second = (ends[:, None, end] - points[third] for end in (0, 1))
    sides = np.linalg.norm([first, second], axis=-1)
    length = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=-1, keepdims=True)
    wide = (first * second).sum(axis=-1) <= _RIGHT_ANGLE * sides.prod(axis=0)
    # A third point must be nearer to both than they are to each other, which keeps the graph in one piece.
    between = wide & (sides.min(axis=0) > 0) & (sides.max(axis=0) < length)
    starts, stops = pairs[~between.any(axis=1)].T
    weights = sparse.csr_array((np.ones(len(starts)), (starts, stops)), shape=(count, count))
    return Graph.from_adjacency(weights + weights.T)


def unit_points(table: Table, missing: Mapping[str, MissingCodes], units: Sequence[str]) -> Array:
    """(units, 2): each unit's `unit_x` and `unit_y`, from its first row that has both. NaN where none has."""
    readers = {name: NumberReader(table.path, name, table.separator, missing[name]) for name in AXES}
    found: dict[str, tuple[float, float]] = {}
    moving: dict[str, None] = {}
    with table.rereading():
        for chunk in table.chunks(["unit"], AXES):
            known = chunk.assign(**{name: read(chunk[name]) for name, read in readers.items()})
            for unit, x, y in known[["unit", *AXES]].dropna().drop_duplicates().itertuples(index=False):
                if found.setdefault(unit, (x, y)) != (x, y):
                    moving[unit] = None
    if moving:
        table.notes.append(
            f"{len(moving):,} unit(s) have other coordinates on different rows, and each is placed by its "
            f"first: {listed(map(repr, moving), 4)}; if left and right are mirror images, mirror one side so "
            "that a unit is the same place in all"
        )
    return np.array([found.get(unit, (np.nan, np.nan)) for unit in units])


def unplaced(points: Array, units: Sequence[str]) -> str | None:
    """Why these coordinates give no neighbours, if they do not."""
    if lacking := [units[place] for place in np.flatnonzero(~np.isfinite(points).all(axis=1)).tolist()]:
        return f"{len(lacking):,} unit(s) have no coordinates: {listed(map(repr, lacking), 4)}"
    first: dict[tuple[float, ...], str] = {}
    for unit, point in zip(units, map(tuple, points.tolist()), strict=True):
        if first.setdefault(point, unit) != unit:
            return f"the units {first[point]!r} and {unit!r} have the same coordinates"
    return None


def require_vertices(given: GraphFile) -> None:
    """Refuse a GAL file whose units are not the numbers of vertices."""
    numbered = (list(map(str, range(first, first + len(given.names)))) for first in (0, 1))
    if not given.mesh and given.names not in numbered:
        raise InputError(
            f"{given.path}: with a manifest, its units must be the vertices' numbers, from 0 or from 1, not "
            f"{listed(map(repr, given.names), 4)}; or give the mesh itself"
        )
