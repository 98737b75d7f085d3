"""The vertices of a mesh, such as the cortex or a cartilage. A file of values on them is an overlay."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._domain import INTENTS, NIFTI1_SIDE, ImageDomain
from ovb.study._graph import Graph


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles in space."""

    points: Array  # (vertices, 3) float32
    triangles: Array  # (faces, 3) int32

    @cached_property
    def graph(self) -> Graph:
        """Vertices that share an edge are neighbours, with the weight 1."""
        starts = self.triangles.ravel()
        ends = self.triangles[:, [1, 2, 0]].ravel()
        proper = starts != ends
        size = len(self.points)
        edges = sparse.csr_array((proper[proper], (starts[proper], ends[proper])), shape=(size, size))
        return Graph.from_adjacency(edges + edges.T)


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface(ImageDomain):
    """Vertices, counted from 0 in the order of the files."""

    noun = "vertices"
    extension: str  # of written maps: .mgz, .func.gii, .shape.gii or .nii.gz
    structure: str | None = None  # GIFTI's name for it, such as CortexLeft
    mesh: Mesh | None = None
    neighbours: Graph | None = None  # of all vertices, where a GAL file stands in for the mesh

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.prod(self.stored),)

    @property
    def kind(self) -> str:
        return "surface overlays"

    @property
    def suffix(self) -> str:
        return self.extension

    @cached_property
    def graph(self) -> Graph | None:
        whole = self.mesh.graph if self.mesh else self.neighbours
        return whole and whole._among(self.mask)

    @property
    def in_order(self) -> bool:
        return True

    def ordered(self, stored: Array) -> Array:
        return stored.reshape(-1, order="F")

    def in_file(self, site: int) -> str:
        return f"vertex {site}"

    def columns(self, places: Array) -> dict[str, Any]:
        vertices = self.sites[places]
        points = self.mesh.points[vertices] if self.mesh else np.full((len(vertices), 3), np.nan)
        x, y, z = points.astype(float).round(3).T
        return {"vertex": vertices, "x_mm": x, "y_mm": y, "z_mm": z}

    def named(self, place: int) -> str:
        return self.in_file(self.sites[place])

    def local_maxima(self, values: Array) -> Array:
        """The largest within two edges, as a volume's peak is within two voxels. None without neighbours."""
        if self.graph is None:
            return super().local_maxima(values)
        around = self.graph.adjacency() + sparse.eye_array(len(self), format="csr")
        highest = values
        for _ in range(2):
            highest = np.maximum.reduceat(highest[around.indices], around.indptr[:-1])
        return values == highest

    def difference(self, other: ImageDomain) -> str | None:
        if not isinstance(other, Surface):
            return f"it has {other.noun}, not vertices"
        if other.shape != self.shape:
            return f"it has {other.shape[0]:,} vertices, not {self.shape[0]:,}"
        return None

    def _require_frame(self, other: Self, whose: str) -> None:
        if cause := self.difference(other):
            raise InputError(
                f"is not on the mesh of {whose}: {cause}. --common-space needs one mesh for all. Resample "
                "every subject's overlays to one template, for example with FreeSurfer's mri_surf2surf"
            )

    def image(self, values: Array, *, outside: float = np.nan, quantity: str | None = None) -> Any:
        import nibabel
        from nibabel import gifti

        stored = self._stored_rows(values, outside)
        if self.extension == ".mgz":
            return nibabel.MGHImage(stored, np.eye(4))
        intent = INTENTS.get(quantity, "none")
        if self.extension == ".nii.gz":
            kind = nibabel.Nifti1Image if max(stored.shape) < NIFTI1_SIDE else nibabel.Nifti2Image
            image = kind(stored, None)
            image.header.set_intent(intent)
            return image
        rows = stored.reshape(*self.shape, -1, order="F").T
        named = {"AnatomicalStructurePrimary": self.structure} if self.structure else {}
        arrays = [gifti.GiftiDataArray(row, intent) for row in rows]
        return gifti.GiftiImage(darrays=arrays, meta=gifti.GiftiMetaData(named))
