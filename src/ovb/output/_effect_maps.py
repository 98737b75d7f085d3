"""The folder effect-maps/, and what the page, the console and the run record say of it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.data.tables._writing import write_table
from ovb.output._drawing import Findings, Picture, draw_pictures, style_of
from ovb.output._html import write_html
from ovb.output._map_tables import FOLDER, map_rows, map_tables
from ovb.output._style import Names, plain
from ovb.output._wording import Table
from ovb.population._effects import ALL
from ovb.population.maps._map import ENHANCED, LEVEL, EffectMap
from ovb.population.maps._mapping import MIN_SUBJECTS
from ovb.study._domain import ImageDomain

if TYPE_CHECKING:
    from ovb.common_space._common_space import CommonSpace
    from ovb.posterior._posterior import Posterior

_IMAGES = ("estimate", "se", "z", "p_fdr", "p_fwe", "df", "subjects")
_DRAWN = 6  # maps
_LISTED = 40  # maps on the page
_LEAST_Z = 3  # at the end of the colour scale, so that a map of noise stays pale
_PEAKS = 5  # of a map, on the page


class MapReport(NamedTuple):
    section: str  # HTML
    overview: Table  # the most telling maps first
    files: list[str]  # for MLflow
    metrics: dict[str, float]


def _stem(number: int, found: EffectMap) -> str:
    words = re.findall(r"[A-Za-z0-9]+", f"{found.term} {found.group.replace(' - ', ' minus ')}")
    return "-".join([f"{number:02}", *words])[:80]


def _write_mean_images(folder: Path, space: ImageDomain, common: CommonSpace) -> None:
    image = common.mean_image
    space.write(folder, "mean-image", np.where(image.subjects > 0, image.pattern, np.nan))
    space.write(folder, "average", image.average)


def _write_images(folder: Path, space: ImageDomain, stem: str, found: EffectMap) -> dict[str, str]:
    """Write one map's images, and return its row of index.csv."""
    row = {"term": found.term, "group": found.group}
    for name in _IMAGES + ENHANCED:
        if name in found.quantities:
            row[name] = space.write(folder, f"{stem}_{name}", getattr(found, name), quantity=name)
    return row


def _by_interest(maps: Sequence[EffectMap], posterior: Posterior) -> list[EffectMap]:
    """Differences between groups, fixed terms, the population's means, and then the groups' own."""
    groups = set(posterior.groups)

    def rank(found: EffectMap) -> tuple[int, bool]:
        if found.group == ALL:
            return 1 + (found.term in posterior.coefficients), found.term == "Intercept"
        return 3 * (found.group in groups), found.term == "Intercept"

    return sorted(maps, key=rank)


def _findings(found: EffectMap) -> dict[str, int]:
    corrected = {"fdr": found.p_fdr, "fwe": found.p_fwe, "tfce": found.p_tfce}
    counts = {name: int(np.count_nonzero(p <= LEVEL)) for name, p in corrected.items() if p is not None}
    return {"locations": int(np.count_nonzero(~np.isnan(found.estimate)))} | counts


def _peak_table(found: EffectMap) -> Table:
    places = found.peaks[:_PEAKS]
    columns = {"p_fdr": "p, false discovery", "p_fwe": "p, family-wise", "p_tfce": "p, TFCE"}
    corrected = [name for name in columns if name in found.quantities]
    rows = [["peak", "subjects", "estimate (95% interval)", "z", *(columns[name] for name in corrected)]]
    for place, peak in zip(places, pd.DataFrame(found.at(places)).to_dict("records"), strict=True):
        interval = f"{peak['estimate']:.3g} ({peak['lower']:.3g} to {peak['upper']:.3g})"
        evidence = f"{peak['z']:.2f}", *(f"{peak[name]:.2g}" for name in corrected)
        rows.append([found.space.named(place), f"{peak['subjects']:,}", interval, *evidence])
    return rows


def _draw(path: Path, found: EffectMap, average: Array, names: Names) -> None:
    """An image shows z, which has one scale everywhere. Units, which are few, show their estimates."""
    z, style = found.z, style_of(found.space)
    unknown = np.isnan(z) & (found.subjects > 0)
    enhanced = None if found.p_tfce is None else found.p_tfce <= LEVEL
    findings = Findings(found.p_fdr <= LEVEL, found.p_fwe <= LEVEL, enhanced, unknown, np.abs(z))
    term = re.sub(r"\btime\b", lambda _: names.time, found.term)
    title = f"{plain(names.y)}: {plain(term, 50)}, {plain(found.group, 50)}"
    if style in ("slices", "mesh", "histogram"):
        picture = Picture(title, z, "z", None, findings, average, found.peaks[0])
        limit = max(np.nanmax(np.abs(z)), _LEAST_Z)
    else:
        slope = f"slope of {plain(names.y)} on {plain(names.time)}"
        label = slope if found.term == "time" else f"estimate ({plain(names.y)})"
        picture = Picture(title, found.estimate, label, (found.lower, found.upper), findings)
        limit = np.nanmax(np.abs(found.estimate))
    draw_pictures(path, found.space, [picture], limit=limit)


def write_effect_maps(out: Path, common: CommonSpace, posterior: Posterior, names: Names) -> MapReport:
    """Write the folder and the figures, a map at a time."""
    folder, space = out / FOLDER, common.space
    folder.mkdir()
    enhanced = any(found.p_tfce is not None for found in common.maps)
    corrections = ["false discovery 5%", "family-wise 5%", *["TFCE 5%"] * enhanced]
    overview = [["map of", "group", space.noun, *corrections, "peak"]]
    rows: dict[int, pd.DataFrame] = {}
    index: dict[int, dict[str, str]] = {}
    drawn: list[dict[str, Any]] = []
    metrics: dict[str, float] = {}
    for rank, stored in enumerate(_by_interest(common.maps, posterior)):
        number = common.maps.index(stored) + 1
        found = replace(stored)  # the p-values that this copy keeps are freed with it
        stem = _stem(number, found)
        rows[number] = map_rows(found)
        if isinstance(space, ImageDomain):
            index[number] = _write_images(folder, space, stem, found)
        if rank < _LISTED:
            counts = _findings(found)
            written = (f"{count:,}" for count in counts.values())
            overview.append([found.term, found.group, *written, space.named(found.peaks[0])])
            metrics |= {f"map.{stem}.{name}": float(count) for name, count in counts.items()}
        if rank < _DRAWN:
            file = f"figures/map-{stem}.png"
            _draw(out / file, found, common.mean_image.average, names)
            drawn.append({"map": stored, "file": file, "peaks": _peak_table(found)})
    tables = map_tables(common, [rows[number] for number in sorted(rows)])
    for name, table in tables.items():
        write_table(table, out / name)
    if isinstance(space, ImageDomain):
        _write_mean_images(folder, space, common)
        columns = ["term", "group", *_IMAGES, *ENHANCED * enhanced]
        write_table(
            pd.DataFrame([index[number] for number in sorted(index)], columns=columns), folder / "index.csv"
        )
    scratch = out / "section.html"
    write_html(
        scratch,
        Path(__file__).with_name("effect_maps.html"),
        out=out,
        common=common,
        noun=space.noun,
        style=style_of(space),
        enhanced=enhanced,
        overview=overview,
        drawn=drawn,
        least=MIN_SUBJECTS,
    )
    section = scratch.read_text(encoding="utf-8")
    scratch.unlink()
    return MapReport(section, overview, [*(str(each["file"]) for each in drawn), *tables], metrics)
