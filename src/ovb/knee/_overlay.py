"""One strip of pictures for each subject: the labels outlined on every visit."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ovb.base._atomic import atomic_path
from ovb.base._types import Array
from ovb.knee._records import COMPARTMENTS, visit_name

COLOURS = {"femur": "#56b4e9", "tibia": "#f0e442", "cartilage": "#ff5a4d"}
_TILE = 208  # pixels


def _tile(values: Array, labels: Array, spacing: Sequence[float], white: float, title: str) -> Image.Image:
    extent = np.array(values.shape[::-1]) * spacing[:2]
    width, height = np.maximum(np.rint(_TILE * extent / extent.max()), 1).astype(int).tolist()
    grey = (255 * (np.nan_to_num(values) / white).clip(0, 1) ** 0.7).astype(np.uint8)  # the power lifts bone
    tile = Image.fromarray(grey).resize((width, height), Image.Resampling.BICUBIC).convert("RGB")
    for name, label in COMPARTMENTS.items():
        region = Image.fromarray((labels == label).astype(np.float32))
        inside = np.asarray(region.resize(tile.size, Image.Resampling.BILINEAR)) > 0.5
        around = np.pad(inside, 1, mode="edge")
        edge = inside & ~(around[2:, 1:-1] & around[:-2, 1:-1] & around[1:-1, 2:] & around[1:-1, :-2])
        tile.paste(COLOURS[name], mask=Image.fromarray(edge))
    ImageDraw.Draw(tile).text((4, 2), title, fill="white", font_size=12, stroke_width=2, stroke_fill="black")
    return tile


def write_overlays(visits: dict[int, Array], labels: Array, spacing: Sequence[float], path: Path) -> None:
    """The first visit's medial, middle and lateral slice, then each later visit's lateral slice."""
    (first, baseline), *later = visits.items()
    white = float(np.nanpercentile(baseline, 99.5)) or 1.0
    places = {"medial": 0, "middle": len(labels) // 2, "lateral": -1}
    views = [(baseline, place, f"{visit_name(first)}, {name}") for name, place in places.items()]
    views += [(values, -1, f"{visit_name(visit)}, lateral") for visit, values in later]
    strip = Image.new("RGB", (len(views) * (_TILE + 2) - 2, _TILE))
    for number, (values, place, title) in enumerate(views):
        strip.paste(_tile(values[place], labels[place], spacing, white, title), (number * (_TILE + 2), 0))
    with atomic_path(path) as scratch:
        strip.save(scratch, quality=60, subsampling=0)
