"""Segmentation of synthetic knees against their truth, and of the real knee against its reference."""

from functools import cache

import knee_variants as variants
import numpy as np
import pytest
import SimpleITK as sitk
from knee_files import real_knee_folder
from knee_variants import Case, case_of, dice
from scipy import ndimage

from ovb.base._errors import InputError
from ovb.knee._scans import image_like
from ovb.knee._settings import SyntheticSettings
from ovb.knee.phantom._download import scan_visits
from ovb.knee.phantom._people import draw_people
from ovb.knee.phantom._scanner import make_phantom
from ovb.knee.segmentation._agreement import agreement
from ovb.knee.segmentation._plausibility import check_anatomy
from ovb.knee.segmentation._prepare import (
    believable_spacing,
    continued,
    padding,
    signal_box,
    stated_up,
)
from ovb.knee.segmentation._segment import segment
from ovb.knee.segmentation._volume import Volume

VOLUME_TARGET, SLICE_TARGET = (0.95, 0.95, 0.8), (0.9, 0.9, 0.7)  # Dice of femur, tibia and cartilage


@cache
def synthetic(seed=0, matrix=128, slices=40):
    phantom = make_phantom(seed, matrix=matrix, slices=slices, side=("right", "left")[seed % 2])
    return case_of(phantom.image, phantom.labels)


def synthetic_slice():
    return synthetic(0, 256, 10).slice(6)


@cache
def real():
    return variants.real_knee(real_knee_folder().parent)


@cache
def real_labelled():
    return real()._replace(labels=real().segmented())


def with_seeds(case, seeds):
    image = case.image()
    return sitk.GetArrayFromImage(segment(image, image_like(seeds[None], image)))[0]


def assert_reference_found(found, reference):
    assert (found[reference > 0] == 3).mean() >= 0.8
    assert (found == 3).sum() < 3 * (reference > 0).sum()


@pytest.mark.parametrize(("seed", "order", "flips"), [(1, (2, 0, 1), (2,)), (2, (1, 2, 0), (0, 1))])
def test_synthetic_knees_in_any_orientation(seed, order, flips):
    case = variants.flipped(variants.permuted(synthetic(seed), order), flips)
    found = case.segmented()
    assert (dice(found, case.labels) >= VOLUME_TARGET).all()
    astray = ndimage.distance_transform_edt(case.labels != 3, case.spacing)[found == 3] > 3
    assert astray.mean() < 0.03  # A coat on the notch would be more.


@pytest.mark.parametrize("number", [33, 51])
def test_mottled_marrow_does_not_cost_the_tibia_its_front(number):
    """Two knees of the default cohort in which a patch of rays once stopped 20 mm short."""
    settings = SyntheticSettings()
    phantom = next(scan_visits(draw_people(settings, (0,), "right")[number], (0,), settings))
    truth = sitk.GetArrayFromImage(phantom.labels)
    assert (dice(sitk.GetArrayFromImage(segment(phantom.image)), truth) >= VOLUME_TARGET).all()


@pytest.mark.parametrize(("order", "flips"), [((0, 1), (1,)), ((0, 1), (0,)), ((1, 0), ()), ((1, 0), (0, 1))])
def test_a_synthetic_slice_in_any_orientation(order, flips):
    case = variants.flipped(variants.permuted(synthetic_slice(), order), flips)
    assert (dice(case.segmented(), case.labels) >= SLICE_TARGET).all()


@pytest.mark.parametrize(("seed", "index"), [(0, 5), (1, 4), (2, 5)])
def test_a_slice_through_the_notch(seed, index):
    """Bright synovium lies on the roof and the spines, and the fat before the shafts is as dark as marrow."""
    case = synthetic(seed, 256, 10).slice(index)
    found = case.segmented()
    assert (dice(found, case.labels) >= VOLUME_TARGET).all()
    medians = [np.median(case.values[labels == 3]) for labels in (found, case.labels)]
    assert medians[0] == pytest.approx(medians[1], rel=0.05)


def test_a_slice_that_grazes_the_wall_of_the_notch():
    """A ligament's bright attachment cuts off the back of the condyle, which keeps its cartilage."""
    case = synthetic_slice()
    femur = case.labels == 1
    down, back = np.indices(femur.shape) * case.spacing[0]
    height = down[femur].max() - down
    behind = back - back[femur].max() + 13 + 0.5 * np.maximum(18 - height, 0)
    cleft, crescent = femur & (np.abs(behind) < 2.5), femur & (behind >= 2.5)
    ligament = 0.75 * np.median(case.values[case.labels == 3])
    case = Case(np.where(cleft, ligament, case.values), case.labels * ~cleft, case.spacing)
    found = case.segmented()
    assert (found[crescent] == 1).mean() > 0.85
    assert (found[cleft] == 3).mean() < 0.2
    assert (dice(found, case.labels) >= (0.9, 0.9, 0.85)).all()
    other_tissue = 4 * ndimage.binary_erosion(crescent, iterations=3).view(np.uint8)
    assert not with_seeds(case, other_tissue)[crescent].any()


@pytest.mark.parametrize(("seed", "index"), [(0, 6), (1, 3), (2, 6)])
def test_a_slice_with_the_foot_tilted_forwards_keeps_its_tibia(seed, index):
    case = variants.tilted(synthetic(seed, 256, 10).slice(index), -15)
    assert dice(case.segmented(), case.labels)[1] > 0.95


def test_only_the_corners_of_a_turned_slice_are_filled():
    case = synthetic_slice()
    turned = variants.tilted(case, 15).values
    lit = ndimage.gaussian_filter(case.values, 1) > 40
    erased = case.values * (np.maximum.accumulate(lit, 1) & np.maximum.accumulate(lit[:, ::-1], 1)[:, ::-1])
    for values, filled in ((turned, True), (erased[signal_box(erased)], False)):
        scan, blank = Volume(values, np.array(case.spacing), np.zeros(2)), padding(values)
        assert blank.mean() > 0.05
        assert (continued(scan, blank).values[blank] > 0).tolist() == [filled] * blank.sum()


def test_cartilage_is_not_thickened():
    case = synthetic(1, 256, 10).slice(6)
    found = case.segmented()
    assert (case.labels[found == 3] == 3).mean() > 0.95
    assert (found[case.labels == 3] == 3).mean() > 0.9


def test_a_thin_stack_keeps_its_empty_slices_empty():
    case = synthetic_slice()
    values = np.stack([case.values, case.values, np.random.default_rng(0).permuted(case.values)])
    found = Case(values, None, (1.0, *case.spacing)).segmented()
    assert (dice(found[0], case.labels) >= SLICE_TARGET).all()
    assert not found[2].any()


def test_clear_anatomy_overrules_a_wrong_header():
    case = synthetic_slice()
    image = case.image()
    image.SetDirection((0, 0, 1, 1, 0, 0, 0, 1, 0))
    assert stated_up(image).tolist() == [1, 0]  # The head is said to be at the last row.
    assert dice(sitk.GetArrayFromImage(segment(image))[0], case.labels).min() > 0.8


def test_padding_is_not_labelled():
    case = variants.tilted(synthetic_slice(), 15)
    found = case.segmented()
    assert not found[ndimage.binary_opening(case.values == 0, iterations=2)].any()
    assert dice(found, case.labels)[:2].min() > 0.9


@pytest.mark.parametrize(
    ("shape", "stated", "expected"),
    [
        ((160, 384, 384), (0.7, 0.365, 0.365), (0.7, 0.365, 0.365)),
        ((160, 384, 384), (1, 1, 1), (0.72, 0.39, 0.39)),
        ((112, 140, 140), (1, 1, 1), (1, 1, 1)),
        ((384, 384), (0.000365, 0.000365), (0.39, 0.39)),
    ],
)
def test_unbelievable_voxel_sizes_are_replaced(shape, stated, expected):
    assert believable_spacing(shape, np.array(stated, float)) == pytest.approx(expected, abs=0.005)


def test_seeds_name_the_bones_whatever_the_anatomy_says():
    case = synthetic_slice()
    seeds = np.zeros_like(case.labels)
    for label, name in ((1, 2), (2, 1)):
        seeds.put(ndimage.distance_transform_edt(case.labels == label).argmax(), name)
    assert dice(with_seeds(case, seeds), np.array([0, 2, 1, 3])[case.labels])[:2].min() > 0.9


def test_seeds_of_other_tissue_stop_a_bone():
    case = synthetic_slice()
    seeds = np.zeros_like(case.labels)
    cut = np.nonzero(case.labels == 2)[0].min() + 50
    seeds[cut : cut + 4] = 4 * (case.labels[cut : cut + 4] == 2)
    assert (case.segmented()[cut + 4 :] == 2).sum() > 500
    found = with_seeds(case, seeds)
    assert not found[seeds > 0].any()
    assert not found[cut + 4 :].any()
    assert dice(found[:cut], case.labels[:cut])[1] > 0.9


@pytest.mark.parametrize(
    "values",
    [
        np.zeros((30, 100, 100)),
        np.full((100, 100), np.nan),
        np.arange(60.0).reshape(3, 4, 5),
        np.random.default_rng(0).random((30, 100, 100)),
        np.random.default_rng(0).random((100, 100)),
        np.add.outer(np.arange(100.0), np.arange(100)),
    ],
)
def test_an_image_without_a_knee_is_refused(values):
    with pytest.raises(InputError, match="no knee found"):
        Case(values, None, (1.4,) * values.ndim).segmented()


def test_the_real_knee():
    found = real_labelled().labels
    assert_reference_found(found, real().labels)
    # The front is at column 0. Patella, fat pad and air lie before the trochlea; the shafts leave the
    # picture.
    spacing, front = np.array(real().spacing), np.nonzero(real().labels)[2].min()
    assert not found[..., : front - round(5 / spacing[2])].any()
    for bone, end, millilitres in ((1, 5, (110, 200)), (2, -5, (70, 140))):
        assert millilitres[0] < (found == bone).sum() * spacing.prod() / 1000 < millilitres[1]
        assert 20 < np.sqrt((found[:, end] == bone).sum() * spacing[0] * spacing[2]) < 36
        assert real().values[found == bone].mean() < 0.25 * real().values[real().labels > 0].mean()


def test_the_real_knee_changed_in_every_way_at_once():
    both = real()._replace(labels=real_labelled().labels + 4 * (real().labels > 0).astype(np.uint8))
    case = variants.shifted(variants.resampled(both, (1.0, 0.5, 0.5)), (0, 20, -20))
    case = variants.rescaled(variants.degraded(case, 0.15, np.random.default_rng(0)), 1e-3)
    case = variants.flipped(variants.permuted(case, (2, 0, 1)), (1, 2))
    found = case.segmented()
    assert_reference_found(found, case.labels >= 4)
    assert dice(found, case.labels % 4)[:2].min() > 0.95


@pytest.mark.parametrize(
    ("index", "contrast"), [(24, "OAI"), (30, "own"), (36, "OAI"), (46, "OAI"), (50, "own")]
)
def test_real_slices_agree_with_the_volume(index, contrast):
    case = real_labelled().slice(index)
    if contrast == "OAI":
        case = variants.repainted(case, np.random.default_rng(index))
    case = variants.flipped(case, 0)
    assert (dice(case.segmented(), case.labels) >= SLICE_TARGET).all()


@pytest.mark.parametrize("part", [np.s_[6], np.s_[70], np.s_[46, :260], np.s_[46, 350:]])
def test_real_slices_without_the_joint_are_refused(part):
    with pytest.raises(InputError, match="no knee found"):
        real().slice(part).segmented()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda labels: np.where(labels == 2, 2 * (np.indices(labels.shape) % 9 == 0).all(0), labels),
            "thick",
        ),
        (
            lambda labels: (
                np.where(labels == 2, 0, labels)
                + 2 * np.roll(labels == 2, 40, 0) * (labels == 0) * (np.arange(256)[:, None] > 128)
            ),
            "apart",
        ),
        (lambda labels: labels % 3, "no bright cartilage"),
    ],
)
def test_labels_that_no_knee_has_are_refused(change, message):
    case = synthetic_slice()
    scan = Volume(case.values, np.array(case.spacing), np.zeros(2))
    on_edges = agreement(scan, case.labels)
    check_anatomy(scan, case.labels, on_edges)
    with pytest.raises(InputError, match=message):
        check_anatomy(scan, change(case.labels), on_edges)


@pytest.mark.parametrize("index", [24, 46])
def test_a_real_slice_with_bright_bone_and_fat_is_refused(index):
    case = real().slice(index)
    smooth = ndimage.gaussian_filter(case.values.astype("f"), 1)
    lit = smooth > 900
    body = np.maximum.accumulate(lit, 1) & np.maximum.accumulate(lit[:, ::-1], 1)[:, ::-1]
    values = variants.rician(body * np.interp(smooth, (900, 1900), (6, 1)), 0.1, np.random.default_rng(0))
    with pytest.raises(InputError, match="no knee found"):
        case._replace(values=values).segmented()


def test_a_posterised_slice_is_refused():
    case = synthetic_slice()
    with pytest.raises(InputError, match="no knee found"):
        case._replace(values=case.values // 130).segmented()
