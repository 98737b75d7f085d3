"""The folder effect-maps/, and what the page, the console and the run record say of it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ovb.data.tables._writing import write_table
from ovb.output._html import write_html
from ovb.output._map_figures import Coordinates, draw_map
from ovb.output._map_tables import FOLDER, map_tables, peak_rows
from ovb.output._wording import Table
from ovb.population._population import ALL
from ovb.population.maps._map import EffectMap
from ovb.population.maps._mapping import MIN_SUBJECTS
from ovb.population.maps._peaks import LEVEL, peaks
from ovb.study._domain import ImageDomain

if TYPE_CHECKING:
    from ovb.common_space._common_space import CommonSpace
    from ovb.posterior._posterior import Posterior

_IMAGES = ("estimate", "se", "z", "p_fdr", "p_fwe", "df", "subjects")
_DRAWN = 6  # maps
_LISTED = 40  # maps on the page
_PEAKS = 5  # of a map, on the page


class MapReport(NamedTuple):
    section: str  # HTML
    overview: Table  # the most telling maps first
    files: list[str]  # for MLflow
    metrics: dict[str, float]


def _stem(number: int, found: EffectMap) -> str:
    words = re.findall(r"[A-Za-z0-9]+", f"{found.term} {found.group.replace(' - ', ' minus ')}")
    return "-".join([f"{number:02}", *words])[:80]


def _write_images(folder: Path, space: ImageDomain, common: CommonSpace) -> None:
    image = common.mean_image
    space.write(folder, "mean-image", np.where(image.subjects > 0, image.pattern, np.nan))
    space.write(folder, "average", image.average)
    listing = []
    for number, found in enumerate(common.maps, 1):
        stem = _stem(number, found)
        files = [
            space.write(folder, f"{stem}_{name}", getattr(found, name), quantity=name) for name in _IMAGES
        ]
        listing.append([found.term, found.group, *files])
    write_table(pd.DataFrame(listing, columns=["term", "group", *_IMAGES]), folder / "index.csv")


def _by_interest(maps: Sequence[EffectMap], posterior: Posterior) -> list[EffectMap]:
    """Differences between groups, fixed terms, the population's means, and then the groups' own."""
    groups = set(posterior.groups)

    def rank(found: EffectMap) -> tuple[int, bool]:
        if found.group == ALL:
            return 1 + (found.term in posterior.coefficients), found.term == "Intercept"
        return 3 * (found.group in groups), found.term == "Intercept"

    return sorted(maps, key=rank)


def _findings(found: EffectMap) -> dict[str, int]:
    return {
        "locations": int(np.count_nonzero(~np.isnan(found.estimate))),
        "fdr": int(np.count_nonzero(found.p_fdr <= LEVEL)),
        "fwe": int(np.count_nonzero(found.p_fwe <= LEVEL)),
    }


def _peak_table(found: EffectMap) -> Table:
    rows = [["peak", "subjects", "estimate (95% interval)", "z", "p, false discovery", "p, family-wise"]]
    for place, peak in zip(peaks(found)[:_PEAKS], peak_rows(found).to_dict("records"), strict=False):
        interval = f"{peak['estimate']:.3g} ({peak['lower']:.3g} to {peak['upper']:.3g})"
        evidence = f"{peak['z']:.2f}", f"{peak['p_fdr']:.2g}", f"{peak['p_fwe']:.2g}"
        rows.append([found.space.named(place), f"{peak['subjects']:,}", interval, *evidence])
    return rows


def write_effect_maps(
    out: Path, common: CommonSpace, posterior: Posterior, coordinates: Coordinates | None
) -> MapReport:
    (out / FOLDER).mkdir()
    tables = map_tables(common)
    for name, table in tables.items():
        write_table(table, out / name)
    if isinstance(common.space, ImageDomain):
        _write_images(out / FOLDER, common.space, common)
    noun = common.space.noun
    overview = [["map of", "group", noun, "false discovery 5%", "family-wise 5%", "peak"]]
    drawn: list[dict[str, Any]] = []
    metrics: dict[str, float] = {}
    for found in _by_interest(common.maps, posterior)[:_LISTED]:
        stem = _stem(common.maps.index(found) + 1, found)
        counts = _findings(found)
        overview.append(
            [
                found.term,
                found.group,
                *(f"{n:,}" for n in counts.values()),
                found.space.named(peaks(found)[0]),
            ]
        )
        metrics |= {f"map.{stem}.{name}": float(count) for name, count in counts.items()}
        if len(drawn) < _DRAWN:
            file = f"figures/map-{stem}.png"
            kind = draw_map(out / file, found, common.mean_image.average, coordinates)
            drawn.append({"map": found, "file": file, "kind": kind, "peaks": _peak_table(found)})
    scratch = out / "section.html"
    write_html(
        scratch,
        Path(__file__).with_name("effect_maps.html"),
        out=out,
        common=common,
        noun=noun,
        overview=overview,
        drawn=drawn,
        least=MIN_SUBJECTS,
    )
    section = scratch.read_text(encoding="utf-8")
    scratch.unlink()
    return MapReport(section, overview, [*(str(each["file"]) for each in drawn), *tables], metrics)
