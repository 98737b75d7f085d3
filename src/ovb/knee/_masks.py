"""Ready masks from elsewhere, relabelled and put on a scan's grid.

Public masks often have no pose in their header, or a wrong one, and their axes need not run as the scan's do.
So every way of laying a mask on the scan is tried against the scan itself, in which cartilage is far brighter
than bone. The best one must then follow the scan's edges, which a mask of any other scan does not.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations, product
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee._label_maps import LabelMap, mask_files, resolved, tissue_files
from ovb.knee._scans import image_like, index_to_point, read_scan
from ovb.knee.segmentation._agreement import LEAST_AGREEMENT, agreement
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA
from ovb.knee.segmentation._plates import joined
from ovb.knee.segmentation._prepare import as_volume

_OTHER_KNEE = 60.0  # mm to the side; a knee is wider than this
_LEAST_CONTRAST = 1.25  # cartilage over bone; it is about 4 under a mask that fits
_ROUNDING = 0.01  # what storing or interpolating may add to a label or a probability
_SAMPLE = 2**20  # voxels enough to measure it


def has_pose(image: sitk.Image) -> bool:
    """False for the header that a writer gives an array about which it knows nothing."""
    return bool(np.any(image.GetOrigin())) or not np.allclose(np.abs(image.GetDirection()), np.eye(3).ravel())


def read_labels(path: Path) -> sitk.Image:
    """An image of whole numbers, some of them not 0."""
    image = read_scan(path)
    values = sitk.GetArrayViewFromImage(image)
    whole = np.rint(values) if values.dtype.kind == "f" else values
    if whole is not values and np.abs(whole - values).max() > _ROUNDING:
        raise InputError(
            f"{path}: labels are whole numbers, but this image holds others. For a tissue's probabilities,"
            " name its file in the label map, as in FC_probmap:3"
        )
    if whole.min() < 0 or whole.max() >= 2**16:
        raise InputError(f"{path}: labels are whole numbers from 0 to 65535, but this image holds others")
    if not whole.any():
        raise InputError(f"{path}: no voxel is labelled")
    return image_like(whole.astype(np.uint16), image)


def _relabelled(path: Path, label_map: str | LabelMap) -> sitk.Image:
    """One file of numbered tissues. A preset must know each of them."""
    source, mapping = read_labels(path), resolved(label_map)
    values = sitk.GetArrayViewFromImage(source)
    table = np.full(2**16, 255 * isinstance(label_map, str), np.uint8)
    table[0] = 0
    table[np.array(list(mapping))] = list(mapping.values())
    labels = table[values]
    if labels.max() == 255:
        unknown = values[labels == 255].max()
        raise InputError(f"{path}: holds label {unknown}, which the label map {label_map!r} does not have")
    if not labels.any():
        raise InputError(f"{path}: holds none of the labels in the label map")
    return image_like(labels, source)


def _probabilities(path: Path, image: sitk.Image) -> Array:
    """Of one tissue. A plain mask may mark it with any one number."""
    values = sitk.GetArrayFromImage(image)
    most = values.max()
    if values.min() >= -_ROUNDING and most <= 1 + _ROUNDING:
        return values
    if not ((values == 0) | (values == most)).all():
        raise InputError(
            f"{path}: a tissue's file holds probabilities from 0 to 1, or 0 and one other number, but this"
            f" has several from {values.min():g} to {most:g}. For labels in one file, map their numbers"
        )
    return values > 0


def _combined(files: Mapping[Path, int]) -> sitk.Image:
    """A file for each tissue. A voxel takes the likeliest, if their probabilities sum to over a half."""
    images = {path: read_scan(path) for path in files}
    first, grid = next(iter(images.items()))
    labels = np.zeros(grid.GetSize()[::-1], np.uint8)
    best, total = np.zeros((2, *labels.shape), "f")
    for path, image in images.items():
        alike = np.allclose(index_to_point(image), index_to_point(grid), atol=0.01)
        if image.GetSize() != grid.GetSize() or not alike:
            raise InputError(f"{path}: lies on another grid than {first}")
        chances = _probabilities(path, image)
        labels[chances > best] = files[path]
        np.maximum(best, chances, out=best)
        total += chances
    labels[total <= 0.5] = 0
    if not labels.any():
        raise InputError(f"{first}: no voxel is labelled")
    return image_like(labels, grid)


def _read(masks: Sequence[Path], label_map: str | LabelMap) -> sitk.Image:
    """The masks in our labels, on their own grid."""
    for mask in masks:
        if not mask.exists() and not mask_files(mask):
            raise InputError(f"{mask}: no such file or folder")
    named = {name: label for name, label in resolved(label_map).items() if isinstance(name, str)}
    if named:
        return _combined(tissue_files(masks, named))
    if len(masks) > 1 or not masks[0].exists():
        raise InputError(
            f"{masks[0]}: a file for each tissue needs a label map of their names, such as dosma or fc:3,tc:4"
        )
    return _relabelled(masks[0], label_map)


def _arrangements(labels: Array, shape: tuple[int, ...]) -> Iterator[Array]:
    """Each order and direction of the axes that has this shape, beginning with the stored one."""
    for order, steps in product(permutations(range(3)), product((1, -1), repeat=3)):
        if labels.transpose(order).shape == shape:
            yield labels.transpose(order)[tuple(slice(None, None, step) for step in steps)]


def _contrast(labels: Array, values: Array) -> float:
    """Cartilage over bone in mean intensity. If one is absent, the mask's surroundings stand for it."""
    thinned = (slice(None, None, max(round((labels.size / _SAMPLE) ** (1 / 3)), 1)),) * 3
    labels, values = labels[thinned], values[thinned].astype("f")
    values -= values.min()
    if not labels.any() or not values.any():
        return 0.0
    bright, dark = labels >= CARTILAGE, (labels == FEMUR) | (labels == TIBIA)
    if not (bright.any() and dark.any()):
        around = ndimage.binary_dilation(labels, iterations=2) & (labels == 0)
        if not around.any():
            return 0.0
        bright, dark = (bright, around) if bright.any() else (around, dark)
    floor = 0.05 * values.mean()
    return float((values[bright].mean() + floor) / (values[dark].mean() + floor))


def _is_of_other_knee(mask: sitk.Image, image: sitk.Image) -> bool:
    """Whether the header puts the mask across the body's midline, and otherwise as the scan lies.

    A header with left and right confused also turns an axis round, and one that lost its origin says nothing.
    """
    across = [one.TransformIndexToPhysicalPoint([n // 2 for n in one.GetSize()])[0] for one in (mask, image)]
    alike = np.allclose(mask.GetDirection(), image.GetDirection(), atol=0.35)
    posed = all(np.any(one.GetOrigin()) for one in (mask, image))
    return bool(posed and alike and across[0] * across[1] < 0 and abs(across[0] - across[1]) > _OTHER_KNEE)


def read_mask(
    masks: Path | Sequence[Path], image: sitk.Image, label_map: str | LabelMap, *, plates: bool = False
) -> sitk.Image:
    """Read a mask as 1 femur, 2 tibia and 3 cartilage on the grid of `image`.

    `label_map` names a preset, or gives our label for each of the file's numbers or each tissue's file; what
    it omits becomes 0. With `plates`, what it maps to 4 stays so.
    """
    masks = [masks] if isinstance(masks, Path) else masks
    path, source = masks[0], _read(masks, label_map)
    labels = sitk.GetArrayViewFromImage(source)
    if _is_of_other_knee(source, image):
        raise InputError(f"{path}: the mask's header puts it on the other knee. Give this knee's own mask")
    values = sitk.GetArrayViewFromImage(image)
    posed = sitk.Resample(source, image, sitk.Transform(), sitk.sitkNearestNeighbor)
    options = [sitk.GetArrayFromImage(posed), *_arrangements(labels, values.shape)]
    contrasts = np.array([_contrast(option, values) for option in options])
    if has_pose(source):
        contrasts[0] *= 1.1  # The header stands unless it is clearly wrong.
    elif len(options) > 1:
        contrasts[0] = 0
    best = int(contrasts.argmax())
    if contrasts[best] < _LEAST_CONTRAST:
        raise InputError(
            f"{path}: the mask (size {source.GetSize()}) does not fit the scan (size {image.GetSize()}):"
            " nowhere is its cartilage brighter than its bone. Check the file and the label map"
        )
    placed = np.ascontiguousarray(options[best])
    if (share := agreement(as_volume(image), joined(placed).squeeze()).coated) < LEAST_AGREEMENT:
        zib = " OAI-ZIB's masks are all of right knees at baseline." * ("zib" in str(label_map).lower())
        raise InputError(
            f"{path}: the mask does not fit the scan: only {share:.0%} of its border lies on the scan's"
            f" edges, and {LEAST_AGREEMENT:.0%} must. Is it of the other knee, another visit or another"
            f" subject?{zib}"
        )
    return image_like(placed if plates else joined(placed), image)
