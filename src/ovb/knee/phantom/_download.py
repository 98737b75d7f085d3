"""The synthetic cohort's images, as packages of an OAI download."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ovb.knee._records import COMPARTMENTS
from ovb.knee._scans import image_like
from ovb.knee._settings import VISIT_NUMBER, SyntheticSettings
from ovb.knee.phantom._anatomy import Anatomy
from ovb.knee.phantom._people import Person
from ovb.knee.phantom._scanner import Phantom, scan_knee
from ovb.knee.phantom._series import Series, write_series

# Where the subgroup's signal is raised, as (compartment, months). The choice is arbitrary, not the paper's.
PLANTED = frozenset({("cartilage", 24), ("cartilage", 36), ("femur", 36)})
_DRIFT = 0.02  # SD of each compartment's log signal from visit to visit
_CLUTTERED = 3  # this many subjects also have the other knee and other sequences


def scan_visits(person: Person, visits: Sequence[int], settings: SyntheticSettings) -> Iterator[Phantom]:
    """One scan for each visit, with the effect where it is planted."""
    rng = np.random.default_rng([settings.seed, 1, person.number])
    anatomy = Anatomy.draw(rng)
    if person.paired and person.side == "left":  # the mirror image of the right knee, scanned afresh
        rng = np.random.default_rng([settings.seed, 2, person.number])
    for visit in visits:
        planted = np.array([person.affected and (name, visit) in PLANTED for name in COMPARTMENTS])
        gain = tuple(((1 + settings.effect * planted) * rng.lognormal(0, _DRIFT, 3)).tolist())
        yield scan_knee(
            anatomy, rng, matrix=settings.matrix, slices=settings.slices, side=person.side, gain=gain
        )


def _series_of(
    person: Person, visits: Sequence[int], settings: SyntheticSettings
) -> Iterator[tuple[Series, sitk.Image]]:
    enrolled = date(2004, 3, 1) + timedelta(person.number % 700)
    attended = visits[:-1] if person.fault == "missed visit" else visits
    for visit, phantom in zip(attended, scan_visits(person, attended, settings), strict=True):
        image = phantom.image
        if person.fault == "no knee in the scan" and visit == visits[-1]:
            noise = np.random.default_rng(person.number).rayleigh(15, image.GetSize()[::-1])
            image = image_like(noise.astype(np.uint16), image)
        day = f"{enrolled + timedelta(round(30.44 * visit)):%Y%m%d}"
        code = f"{10 * (11 * person.number + VISIT_NUMBER[visit]) + 10_000_000}"[:-1]
        digit = 6 if person.paired and person.side == "left" else 5
        series = Series(
            person.subject, visit, day, f"{code}{digit}", f"SAG_3D_DESS_{person.side.upper()}", person.side
        )
        yield series, image
        if person.number < _CLUTTERED and not person.paired:
            other, scrap = "left" if person.side == "right" else "right", image[::4, ::4, ::4]
            yield replace(series, barcode=f"{code}1", description=f"MP_LOCATOR_{person.side.upper()}"), scrap
            yield replace(series, barcode=f"{code}2", description=f"SAG_IW_TSE_{person.side.upper()}"), scrap
            yield (
                replace(series, barcode=f"{code}3", description=f"SAG_3D_DESS_{other.upper()}", side=other),
                scrap,
            )
            if person.number == 0 and visit == visits[-1]:  # an aborted first try
                yield replace(series, barcode=f"{code}4", time="083000"), image[:, :, :8]


def _truncate(series: Path) -> None:
    file = series if series.is_file() else series / "005"
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def write_package(
    people: Sequence[Person], visits: Sequence[int], settings: SyntheticSettings, root: Path, *, archive: bool
) -> None:
    """Write these people's series under `root`, with the index that goes with the layout."""
    index = []
    for person in people:
        for series, image in _series_of(person, visits, settings):
            path = write_series(image, series, root, archive=archive)
            if person.fault == "truncated series" and series.visit == visits[-1]:
                _truncate(path)
            index.append((series, path.relative_to(root).as_posix()))
    root.mkdir(parents=True, exist_ok=True)
    if archive:
        lines = [
            ("src_subject_id", "image_file", "image_description"),
            ("Subject ID", "Data file", "Image description"),
        ]
        lines += [(series.subject, file, series.description) for series, file in index]
        (root / "image03.txt").write_text(
            "".join('"{}"\t"{}"\t"{}"\n'.format(*line) for line in lines), "ascii"
        )
    else:
        columns = ["Folder", "ParticipantID", "StudyDate", "Barcode", "StudyDescription", "SeriesDescription"]
        rows = [(file, one.subject, one.date, one.barcode, one.study, one.description) for one, file in index]
        with (root / "contents.csv").open("w", newline="", encoding="ascii") as file:
            csv.writer(file).writerows([columns, *rows])
