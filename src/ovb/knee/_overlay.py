"""One sheet of pictures for each subject: a row of slices for every visit that has labels of its own."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from ovb.base._atomic import atomic_path
from ovb.base._types import Array
from ovb.knee._records import COMPARTMENTS, PLATES, visit_name

COLOURS = {"femur": "#56b4e9", "tibia": "#f0e442", "cartilage": "#ff5a4d", "tibial_cartilage": "#2fe08a"}
_FIELD = 104.0  # mm about the joint: the ends of both bones, and all of their cartilage
_TILE = 416  # pixels, so that cartilage is about 10 thick
_PLACES = {"medial": 0.0, "middle": 0.5, "lateral": 1.0}  # within the slices analysed


class View(NamedTuple):
    """A visit's slices on the baseline's grid, and its own labels if it has any."""

    values: Array
    labels: Array | None


def _window(labels: Array, spacing: Sequence[float]) -> Array:
    """Left, top, right and bottom in pixels: a square about the cartilage, moved to lie in the picture."""
    size = np.array(labels.shape[:0:-1])
    pixel = np.array(spacing[:2])
    width = np.minimum(_FIELD / pixel, size)
    held = np.argwhere((labels >= COMPARTMENTS["cartilage"]).any(0).T)
    middle = (held.min(0) + held.max(0)) / 2 if len(held) else size / 2
    corner = np.clip(middle - width / 2, 0, size - width)
    return np.r_[corner, np.minimum(corner + width, size)]


def _tile(grey: Array, labels: Array, window: Array, spacing: Sequence[float], title: str) -> Image.Image:
    extent = (window[2:] - window[:2]) * spacing[:2]
    width, height = np.maximum(np.rint(_TILE * extent / extent.max()), 1).astype(int).tolist()
    box = tuple(window.tolist())
    tile = Image.fromarray(grey).resize((width, height), Image.Resampling.BICUBIC, box).convert("RGB")
    for name, colour in COLOURS.items():
        region = labels == (COMPARTMENTS | PLATES)[name]
        if region.any():
            smooth = Image.fromarray(255 * region.view(np.uint8)).resize(
                tile.size, Image.Resampling.BILINEAR, box
            )
            inside = np.asarray(smooth) > 127
            around = np.pad(inside, 1, mode="edge")
            edge = inside & ~(around[2:, 1:-1] & around[:-2, 1:-1] & around[1:-1, 2:] & around[1:-1, :-2])
            tile.paste(colour, mask=Image.fromarray(edge))
    ImageDraw.Draw(tile).text((6, 4), title, fill="white", font_size=15, stroke_width=2, stroke_fill="black")
    return tile


def write_overlays(visits: dict[int, View], baseline: Array, spacing: Sequence[float], path: Path) -> None:
    """Visits without labels follow in a row, each with the `baseline`'s labels on its lateral slice."""
    first = next(iter(visits.values())).values
    white = 1.2 * float(np.nanpercentile(first[:, ::2, ::2], 99.5)) or 1.0  # Cartilage stays short of it.
    panels = [
        (view.values, view.labels, share, f"{visit_name(visit)}, {place}")
        for visit, view in visits.items()
        if view.labels is not None
        for place, share in _PLACES.items()
    ]
    panels += [
        (view.values, baseline, 1.0, f"{visit_name(visit)}, lateral, with the baseline's labels")
        for visit, view in visits.items()
        if view.labels is None
    ]
    window, columns, pitch = _window(baseline, spacing), len(_PLACES), _TILE + 2
    sheet = Image.new("RGB", (columns * pitch - 2, -(-len(panels) // columns) * pitch - 2), "white")
    for number, (values, labels, share, title) in enumerate(panels):
        index = round(share * (len(values) - 1))
        shade = (np.nan_to_num(values[index]) / white).clip(0, 1) ** 0.7  # The power lifts bone.
        tile = _tile((255 * shade).astype(np.uint8), labels[index], window, spacing, title)
        sheet.paste(tile, (number % columns * pitch, number // columns * pitch))
    with atomic_path(path) as scratch:
        sheet.save(scratch, quality=60, subsampling=0)
