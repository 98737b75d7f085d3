"""The studies that speed is measured on, beside the simulator's. Each returns the table that it wrote.

The knees are cut from one real scan, in the folder that OVB_TEST_DATA names. They have real anatomy, but the
differences between their subjects and visits are made up.
"""

import os
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial import Delaunay

from ovb.base._types import Array
from ovb.knee._scans import read_scan
from ovb.knee.segmentation._segment import segment

VISITS = 4
PIECE = (24, 96, 96)  # slices, rows, columns
OAI_SLICES = (13, 384, 384)  # what the knee workflow keeps of a scan
OAI_SPACING = np.array([2.8, 0.365, 0.365])
OAI_VOXELS = 560_000
OAI_FORMULA = "0 + C(time):C(label)"


def real_data() -> Path | None:
    folder = os.environ.get("OVB_TEST_DATA")
    return Path(folder) if folder else None


@cache
def _scan(data: Path) -> tuple[sitk.Image, Array, Array]:
    """The image, its values over their mean, and its voxels' sides."""
    image = read_scan(data / "knee/dess")
    values = sitk.GetArrayFromImage(image).astype(np.float32)
    return image, values / values.mean(), np.array(image.GetSpacing()[::-1])


def _write(values: Array, spacing: Array, path: Path) -> str:
    nibabel.Nifti1Image(values.T, np.diag([*spacing[::-1], 1.0])).to_filename(path)
    return path.name


def _visit(values: Array, rng: np.random.Generator) -> Array:
    gain, noise = rng.normal(1, 0.03), rng.standard_normal(values.shape, np.float32)
    return gain * values + 0.1 * noise


def _table(rows: list[dict[str, object]], path: Path) -> Path:
    pd.DataFrame(rows).to_csv(path, index=False)
    return path


def knee_pieces(data: Path, folder: Path, subjects: int, *, own_masks: bool, suffix: str = ".nii") -> Path:
    """Pieces from random places, in an ellipsoid of about 115,000 voxels. Visits move by 0.3 voxels."""
    _, scan, spacing = _scan(data)
    rng, shapes, rows = np.random.default_rng(0), np.random.default_rng(1), []
    offsets = np.moveaxis(np.indices(PIECE), 0, -1) + 0.5 - np.array(PIECE) / 2
    for number in range(subjects):
        corner = rng.integers(0, np.array(scan.shape) - PIECE)
        piece = scan[tuple(map(slice, corner, corner + PIECE))]
        moved = [ndimage.shift(piece, rng.normal(0, 0.3, 3), order=1, mode="nearest") for _ in range(VISITS)]
        image = _write(_visit_each(moved, rng), spacing, folder / f"{number}{suffix}")
        if own_masks or not number:
            radii = np.array(PIECE) / 2 * (shapes.uniform(0.95, 1.05, 3) if own_masks else 1)
            inside = ((offsets / radii) ** 2).sum(axis=-1) <= 1
            mask = _write(inside.astype(np.uint8), spacing, folder / f"mask-{number}{suffix}")
        rows.append({"subject": number, "image": image, "mask": mask})
    return _table(rows, folder / "manifest.csv")


def _visit_each(visits: list[Array], rng: np.random.Generator) -> Array:
    return np.array([_visit(values, rng) for values in visits], np.float32)


def oai_knees(data: Path, folder: Path, subjects: int) -> Path:
    """As the knee workflow leaves them: compressed slices, three labels, and gaps where the labels differ.

    Each subject is the scan at a size and a place of its own, with about 560,000 labelled voxels.
    """
    image, scan, spacing = _scan(data)
    labels = sitk.GetArrayFromImage(segment(image))
    labels[labels > 3] = 0
    rng, rows, centre = np.random.default_rng(0), [], np.array(ndimage.center_of_mass(labels > 0))

    def sampled(values: Array, zoom: Array, shift: Array, order: int) -> Array:
        steps = OAI_SPACING / spacing / zoom
        start = centre + steps * (shift - np.array(OAI_SLICES) / 2)
        return ndimage.affine_transform(values, steps, start, OAI_SLICES, order=order)

    usual = np.ones(3)
    for _ in range(4):  # the bones run out of the picture as they grow
        usual[1:] *= np.sqrt(OAI_VOXELS / np.count_nonzero(sampled(labels, usual, np.zeros(3), 0)))
    for number in range(subjects):
        zoom = usual * rng.uniform(0.97, 1.03, 3)
        place = rng.normal(0, 0.5, 3)
        own = sampled(labels, zoom, place, 0)
        named = _write(own, OAI_SPACING, folder / f"{number}-labels.nii.gz")
        for visit in range(VISITS):
            shift = place + rng.normal(0, 0.3, 3) * OAI_SPACING[1] / OAI_SPACING * bool(visit)
            values = _visit(sampled(scan, zoom, shift, 1), rng).astype(np.float32)
            values[(own > 0) & (sampled(labels, zoom, shift, 0) != own)] = np.nan
            file = _write(values, OAI_SPACING, folder / f"{number}-{visit}.nii.gz")
            rows.append({"subject": number, "time": 12 * visit, "image": file, "labels": named})
    return _table(rows, folder / "manifest.csv")


def knee_regions(data: Path, folder: Path, subjects: int) -> tuple[Path, Path]:
    """A long table of slices sampled at 3,000 scattered points, and a GAL file of their triangulation."""
    _, scan, _ = _scan(data)
    rng, parts = np.random.default_rng(0), []
    points = rng.uniform(0, 64, (3000, 2))
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    lines = [
        f"{k} {len(near)}\n{' '.join(map(str, near))}"
        for k, near in enumerate(np.split(neighbours, starts[1:-1]))
    ]
    (folder / "regions.gal").write_text("\n".join([str(len(points)), *lines, ""]))
    for number in range(subjects):
        picture, corner = scan[rng.integers(len(scan))], rng.uniform(1, scan.shape[1] - 66, 2)
        for visit in range(VISITS):
            values = ndimage.map_coordinates(picture, (points + corner + rng.normal(0, 0.3, 2)).T, order=1)
            columns = {"subject": number, "time": visit, "unit": range(len(points))}
            parts.append(pd.DataFrame(columns | {"y": _visit(values, rng).round(4)}))
    pd.concat(parts).to_csv(folder / "regions.csv", index=False)
    return folder / "regions.csv", folder / "regions.gal"


def short_series(folder: Path, subjects: int) -> Path:
    """Ten values each, along lines whose levels and slopes fall into two clusters."""
    rng, times = np.random.default_rng(0), np.arange(10)
    lines = np.array([[0, 0], [4, -0.5]])[(rng.random(subjects) < 0.3).astype(int)]
    lines += rng.normal(size=(subjects, 2)) * [1, 0.1]
    y = lines[:, :1] + lines[:, 1:] * times + rng.normal(0, 0.5, (subjects, len(times)))
    columns = {"subject": np.repeat(np.arange(subjects), len(times)), "time": np.tile(times, subjects)}
    pd.DataFrame(columns | {"y": y.ravel().round(4)}).to_csv(folder / "series.csv", index=False)
    return folder / "series.csv"
