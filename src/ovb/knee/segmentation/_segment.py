"""One scan in, labels out."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee.segmentation._agreement import agreement
from ovb.knee.segmentation._knee import find_knee
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, OTHER, TIBIA
from ovb.knee.segmentation._plausibility import check_anatomy
from ovb.knee.segmentation._prepare import (
    as_volume,
    continued,
    log_image,
    padding,
    shows_tissue,
    signal_box,
    stated_up,
)
from ovb.knee.segmentation._regions import label_voxels
from ovb.knee.segmentation._volume import Volume

_THINNEST_SLAB = 24.0  # mm; a thinner stack has too little shape across it, and is taken slice by slice.
_SMALLEST_FIELD = 45.0  # mm
_FEWEST_PIXELS = 24


class Segmentation(NamedTuple):
    labels: sitk.Image
    score: float


def _label(scan: Volume, up: Array | None, seeds: Array | None) -> tuple[Array, Array, float]:
    """The labels, the direction of the femur, and the score."""
    box = signal_box(scan.values)
    inner = scan.cropped(box)
    inner = inner.holding(np.ascontiguousarray(inner.values))
    if np.sort(inner.extent)[-2] < _SMALLEST_FIELD or sorted(inner.values.shape)[-2] < _FEWEST_PIXELS:
        raise InputError("no knee found: the image is too small to hold one")
    marked = None if seeds is None else seeds[box]
    points = {} if marked is None else {kind: inner.points(marked == kind) for kind in (FEMUR, TIBIA, OTHER)}
    marks = {kind: found for kind, found in points.items() if len(found)}
    blank = padding(scan.values[box])
    image = log_image(inner, continued(inner, blank))
    knee = find_knee(image, up, marks)
    found = label_voxels(inner, knee, marked)
    found *= shows_tissue(image, inner, knee.up)
    if blank.any():
        found[blank] = 0
    if not all(any(bone in plane for plane in found) for bone in (FEMUR, TIBIA)):
        raise InputError("no knee found: femur and tibia are not both in view")
    on_edges = agreement(inner, found)
    if not all(kind in marks for kind in (FEMUR, TIBIA)):
        check_anatomy(inner, found, on_edges)
    if found.shape == scan.values.shape:
        return found, knee.up, on_edges.score
    labels = np.zeros(scan.values.shape, np.uint8)
    labels[box] = found
    return labels, knee.up, on_edges.score


def _label_slices(scan: Volume, up: Array | None, seeds: Array | None) -> Array:
    """From the middle outwards, each slice the same way up as the last. Those without a knee stay empty."""
    axis = int(scan.extent.argmin())
    values, spacing = np.moveaxis(scan.values, axis, 0), np.delete(scan.spacing, axis)
    up = None if up is None else np.delete(up, axis)
    labels = np.zeros(values.shape, np.uint8)
    for index in np.argsort(np.abs(np.arange(len(values)) - len(values) // 2), stable=True):
        with suppress(InputError):
            marked = None if seeds is None else seeds.take(index, axis)
            labels[index], found, _ = _label(Volume(values[index], spacing, np.zeros(2)), up, marked)
            up = 10 * found
    if not labels.any():
        raise InputError(f"no knee found in any of the {len(values)} slices")
    return np.moveaxis(labels, 0, axis)


def segment_and_score(image: sitk.Image, seeds: sitk.Image | None = None) -> Segmentation:
    """Label femur (1), tibia (2) and their cartilage (3) in a sagittal DESS scan or slice, on its own grid.

    `seeds`, on the same grid, marks voxels known to be one of the three or none of them (4). They keep their
    labels.
    """
    scan = as_volume(image)
    if seeds is not None and seeds.GetSize() != image.GetSize():
        raise InputError(f"the seeds have size {seeds.GetSize()}, but the scan has {image.GetSize()}")
    marked = None if seeds is None else sitk.GetArrayViewFromImage(seeds).squeeze()
    if marked is not None and not 0 <= marked.min() <= marked.max() <= OTHER:
        raise InputError("seeds are 1 (femur), 2 (tibia), 3 (cartilage) or 4 (other), and 0 elsewhere")

    if scan.values.ndim == 3 and scan.cropped(signal_box(scan.values)).extent.min() < _THINNEST_SLAB:
        labels, quality = _label_slices(scan, stated_up(image), marked), None
    else:
        labels, _, quality = _label(scan, stated_up(image), marked)
    if marked is not None:
        np.copyto(labels, marked * (marked <= CARTILAGE), "unsafe", marked > 0)
    result = sitk.GetImageFromArray(labels.reshape(image.GetSize()[::-1]))
    result.CopyInformation(image)
    return Segmentation(result, score(image, result) if quality is None or seeds is not None else quality)


def segment(image: sitk.Image, seeds: sitk.Image | None = None) -> sitk.Image:
    """The labels of `segment_and_score`."""
    return segment_and_score(image, seeds).labels


def score(image: sitk.Image, labels: sitk.Image) -> float:
    """From 0 to 1: how much of the labels' borders lies on the scan's edges."""
    return agreement(as_volume(image), sitk.GetArrayViewFromImage(labels).squeeze()).score
