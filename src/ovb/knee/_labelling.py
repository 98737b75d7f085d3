"""A scan's labels, from a ready mask, from the segmentation, or from both."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ovb.base._errors import InputError
from ovb.knee._label_maps import LabelMap, resolved
from ovb.knee._masks import read_mask
from ovb.knee._scans import image_like
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA, TIBIAL_CARTILAGE
from ovb.knee.segmentation._plates import joined, parted
from ovb.knee.segmentation._seeds import read_seeds
from ovb.knee.segmentation._segment import Segmentation, score, segment_and_score


def _segmented(image: sitk.Image, source: Path, seeds: Path | None) -> Segmentation:
    marked = read_seeds(seeds, image) if seeds else None
    try:
        return segment_and_score(image, marked)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def label_scan(
    image: sitk.Image,
    source: Path,
    *,
    masks: Sequence[Path] = (),
    label_map: str | LabelMap = "ovb",
    seeds: Path | None = None,
    add_bones: bool = False,
    plates: bool = False,
) -> Segmentation:
    """Label the `image` that was read from `source`.

    With `add_bones`, a bone that the `masks` lack is segmented, and yields to what they have. With `plates`,
    the tibia's cartilage is 4.
    """
    if not masks:
        found = _segmented(image, source, seeds)
        if not plates:
            return found
        labels, quality = sitk.GetArrayFromImage(found.labels), found.score
    else:
        labels = sitk.GetArrayFromImage(read_mask(masks, image, label_map, plates=plates))
        lacking = [bone for bone in (FEMUR, TIBIA) if bone not in labels]
        if add_bones and lacking:
            ours = sitk.GetArrayFromImage(_segmented(image, source, seeds).labels)
            np.copyto(labels, ours, where=(labels == 0) & np.isin(ours, lacking, kind="table"))
        quality = score(image, image_like(joined(labels), image))
    told_apart = bool(masks) and TIBIAL_CARTILAGE in resolved(label_map).values()
    if plates and not told_apart and CARTILAGE in labels:
        labels = parted(labels, np.array(image.GetSpacing()[::-1]))
    return Segmentation(image_like(labels, image), quality)
