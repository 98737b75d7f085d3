"""Meshes and overlays for tests and benchmarks."""

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from scipy.spatial import ConvexHull


def sphere(count):
    """Evenly spread points, and their triangles."""
    height = np.linspace(-1, 1, count + 2)[1:-1]
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    points = 50 * np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    return points.astype(np.float32), ConvexHull(points).simplices.astype(np.int32)


def save_mesh(name, points, triangles):
    if str(name).endswith(".gii"):
        arrays = [GiftiDataArray(points, "pointset"), GiftiDataArray(triangles, "triangle")]
        GiftiImage(darrays=arrays).to_filename(name)
    else:
        nib.freesurfer.write_geometry(name, points, triangles)


def save_overlay(name, values, structure=None):
    """(vertices,) or (volumes, vertices) values, in the format of the name's suffix."""
    name, rows = str(name), np.atleast_2d(values).astype(np.float32)
    stored = rows.T[:, None, None] if len(rows) > 1 else rows[0, :, None, None]
    if ".gii" in name:
        meta = GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
        GiftiImage(darrays=[GiftiDataArray(row) for row in rows], meta=meta).to_filename(name)
    elif ".mg" in name:
        nib.MGHImage(
            stored, np.array([[-1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])
        ).to_filename(name)
    elif ".nii" in name:
        nib.Nifti1Image(
            stored.reshape(len(stored) // 6, 1, 6, order="F"), np.diag([-1, 1, 1, 1])
        ).to_filename(name)
    else:
        nib.freesurfer.write_morph_data(name, rows[0])


def load_overlay(name):
    image = nib.load(name)
    return image.agg_data() if ".gii" in str(name) else image.get_fdata().ravel(order="F")


def save_gal(name, count, triangles):
    """The mesh's edges, with the vertices numbered from 0."""
    neighbours = [set() for _ in range(count)]
    for triangle in triangles.tolist():
        for vertex in triangle:
            neighbours[vertex] |= set(triangle) - {vertex}
    lines = (f"{vertex} {len(own)}\n{' '.join(map(str, own))}\n" for vertex, own in enumerate(neighbours))
    with open(name, "w", encoding="utf-8") as handle:  # noqa: PTH123
        handle.write(f"{count}\n{''.join(lines)}")
