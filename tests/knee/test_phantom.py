"""The synthetic cohort holds what it claims to, and the tests of Table 1 find just that."""

import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
from knee_files import assert_same_image

from ovb.knee._cohort import select_cohort
from ovb.knee._records import COMPARTMENTS
from ovb.knee._scans import read_scan
from ovb.knee._settings import PAPER_VISITS, CheckSettings, KneeSettings, SyntheticSettings
from ovb.knee._table1 import compare_groups
from ovb.knee.phantom._download import PLANTED, scan_visits, write_package
from ovb.knee.phantom._people import draw_people, write_clinical
from ovb.knee.phantom._scanner import make_phantom


def volumes(labels):
    return np.bincount(sitk.GetArrayViewFromImage(labels).ravel())[1:] * np.prod(labels.GetSpacing()) / 1000


@pytest.mark.parametrize("seed", range(2))
def test_volumes_are_plausible_at_any_resolution(seed):
    coarse, fine = (volumes(make_phantom(seed, matrix=n, slices=n // 3).labels) for n in (64, 128))
    np.testing.assert_allclose(coarse, fine, rtol=0.1)
    for name, volume in zip(COMPARTMENTS, fine, strict=True):
        low, high = getattr(CheckSettings(), name)
        assert low < volume < high


@pytest.mark.parametrize("side", ["worse", "both"])
def test_the_download_reads_back(tmp_path, side):
    settings, visits = SyntheticSettings(subjects=4, matrix=32, slices=16), (0, 24)
    people = draw_people(settings, visits, side)
    write_clinical(people, visits, tmp_path / "clinical")
    for part in (0, 1):
        write_package(people[part::2], visits, settings, tmp_path / "images" / str(part), archive=bool(part))
    folders = {name: tmp_path / name for name in ("images", "clinical")}
    selection = select_cohort(KneeSettings.parse(folders | {"cohort": {"side": side, "visits": visits}}))
    scans = {(scan.subject, scan.visit): scan for scan in selection.scans}
    for person in (person for person in people if not person.fault):
        for visit, phantom in zip(visits, scan_visits(person, visits, settings), strict=True):
            scan = scans[person.name, visit]
            assert (scan.side, scan.group == "OA") == (person.side, person.has_oa)
            assert_same_image(read_scan(scan.image), phantom.image)
    unfit = {person.name for person in people if person.fault in ("missed visit", "no clinical data")}
    assert {row.subject for row in selection.excluded} == unfit
    assert side == "both" or "latest of 2" in scans[people[0].subject, 24].note


def true_medians(effect, subjects):
    """Under the true labels, at the coarsest resolution."""
    settings, rows = (
        SyntheticSettings(subjects=subjects, matrix=32, slices=16, effect=effect, faults=False),
        [],
    )
    for person in draw_people(settings, PAPER_VISITS, "right"):
        for visit, phantom in zip(PAPER_VISITS, scan_visits(person, PAPER_VISITS, settings), strict=True):
            values, labels = map(sitk.GetArrayViewFromImage, (phantom.image, phantom.labels))
            medians = {name: np.median(values[labels == label]) for name, label in COMPARTMENTS.items()}
            rows.append({"number": person.number, "visit": visit, "group": group(person), **medians})
    return pd.DataFrame(rows)


def group(person):
    return "OA" if person.has_oa else "no OA"


def test_the_planted_effect_is_found_where_it_is():
    found = compare_groups(true_medians(0.25, 50)).query("p_holm < 0.05")
    assert set(zip(found["compartment"], found["visit"], strict=True)) == PLANTED


def test_the_level_without_an_effect():
    """The images then do not depend on status, so each new draw of it makes another null cohort."""
    medians, p_values = true_medians(0, 24), []
    for seed in range(1, 81):
        people = draw_people(SyntheticSettings(subjects=24, seed=seed, faults=False), PAPER_VISITS, "right")
        medians["group"] = [group(people[number]) for number in medians["number"]]
        p_values.append(compare_groups(medians)["p_value"])
    rates = (np.array(p_values) < 0.05).mean(axis=1)
    assert abs(rates.mean() - 0.05) < 3 * rates.std() / np.sqrt(len(rates))
