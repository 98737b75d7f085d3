"""Ready masks and seeds, laid on a scan."""

import numpy as np
import pytest
import SimpleITK as sitk
from knee_variants import dice

from ovb.base._errors import InputError
from ovb.knee._labelling import label_scan
from ovb.knee._masks import read_mask
from ovb.knee._scans import image_like, write_scan
from ovb.knee.phantom._scanner import make_phantom
from ovb.knee.segmentation._plates import parted
from ovb.knee.segmentation._seeds import read_seeds
from ovb.knee.segmentation._segment import score

PHANTOM = make_phantom(0, matrix=96, slices=30)
TRUTH = sitk.GetArrayFromImage(PHANTOM.labels)
ZIB = np.array([0, 1, 3, 2], np.uint8)[TRUTH]
ZIB[:, 56:][ZIB[:, 56:] == 2] = 4
PLATES = np.array([0, 1, 3, 2, 4], np.uint8)[ZIB]


def posed(path, values):
    write_scan(image_like(values, PHANTOM.image), path)
    return path


def bare(path, values):
    sitk.WriteImage(sitk.GetImageFromArray(values), path)
    return path


def read(path, label_map, **options):
    mask = read_mask(path, PHANTOM.image, label_map, **options)
    assert (mask.GetOrigin(), mask.GetDirection()) == (
        PHANTOM.image.GetOrigin(),
        PHANTOM.image.GetDirection(),
    )
    return sitk.GetArrayFromImage(mask)


@pytest.mark.parametrize("stored", [ZIB, ZIB[:, ::-1], ZIB[::-1], ZIB.T[::-1], ZIB.transpose(2, 0, 1)])
def test_a_mask_without_a_pose_is_turned_to_fit(tmp_path, stored):
    assert np.array_equal(read(bare(tmp_path / "mask.mhd", stored), "OAI-ZIB"), TRUTH)


def test_a_wrong_pose_is_overruled(tmp_path):
    assert np.array_equal(read(posed(tmp_path / "mask.nii", ZIB[:, ::-1]), "oai-zib"), TRUTH)


def test_a_posed_mask_on_another_grid(tmp_path):
    split = ZIB.copy()
    split[15:][split[15:] == 4] = 5
    assert set(np.unique(split)) == set(range(6))
    write_scan(sitk.DICOMOrient(image_like(split, PHANTOM.image)[5:-5], "RAS"), tmp_path / "mask.nii.gz")
    assert np.array_equal(read(tmp_path / "mask.nii.gz", "oaizib-cm"), TRUTH)


@pytest.mark.parametrize(("label_map", "kept"), [({1: 1, 3: 2}, (1, 2)), ({2: 3, 4: 3, 1: 0}, (3,))])
def test_a_users_map_drops_what_it_omits(tmp_path, label_map, kept):
    path = posed(tmp_path / "mask.nii", ZIB.astype("f") * 0.99999)
    assert np.array_equal(read(path, label_map), TRUTH * np.isin(TRUTH, kept))


@pytest.mark.parametrize(
    ("values", "label_map", "message"),
    [
        (ZIB, "zib", "unknown label map"),
        (ZIB, "ovb", "holds label 4"),
        (ZIB, {1: 7}, "not 1: 7"),
        (ZIB, {9: 1}, "none of the labels"),
        (ZIB * 0.5, "oai-zib", "For a tissue's probabilities"),
        (ZIB, {1: 1, "fc": 3}, "either the numbers"),
        (ZIB, "dosma", "not named after one of fc, tc"),
        (ZIB, {"mask": 3}, "several from 0 to 4"),
        (ZIB * 0, "oai-zib", "no voxel is labelled"),
        (ZIB[:10, :50], "oai-zib", "does not fit"),
    ],
)
def test_bad_masks(tmp_path, values, label_map, message):
    with pytest.raises(InputError, match=message):
        read(bare(tmp_path / "mask.nii", values), label_map)


@pytest.mark.parametrize(
    ("preset", "codes", "others", "wrong"),
    [
        ("gatti", [0, 7, 8, 2, 4], [1, 5, 6, 9], "kneepipeline"),
        ("kneepipeline", [0, 1, 2, 4, 6], [3, 7, 8, 9], "gatti"),
        ("kneepipeline", [0, 1, 2, 13, 5], [3, 7, 8, 9], "gatti"),
    ],
)
def test_the_networks_codes(tmp_path, preset, codes, others, wrong):
    values = np.array(codes, np.uint8)[PLATES]
    values[0, 0, :4] = others  # the patella, its cartilage and the menisci
    path = posed(tmp_path / "mask.nii", values)
    assert np.array_equal(read(path, preset), TRUTH)
    assert np.array_equal(read(path, preset, plates=True), PLATES)
    with pytest.raises(InputError):
        read(path, wrong)


@pytest.mark.parametrize("form", ["folder", "pattern", "files"])
def test_a_file_for_each_tissue(tmp_path, form):
    files = [
        posed(tmp_path / name / f"7_{name}.nii.gz", (label == PLATES) * np.uint8(mark))
        for name, label, mark in (("fc", 3, 1), ("tc", 4, 255), ("pc", 1, 1))
    ]
    masks = {"folder": tmp_path, "pattern": tmp_path / "{tissue}/7_{tissue}.nii.gz", "files": files[:2]}[form]
    assert np.array_equal(read(masks, "dosma", plates=True), PLATES * (PLATES > 2))
    files[1].unlink()
    with pytest.raises(InputError, match="tc"):
        read(masks, "dosma")


def test_probabilities_go_to_the_likeliest_tissue(tmp_path):
    """Where the plates touch, neither alone need be more likely than not."""
    for name, own, other in (("FC", 3, 4), ("TC", 4, 3)):
        chances = np.select([own == PLATES, other == PLATES], [0.45, 0.3], 0.2).astype("f")
        posed(tmp_path / f"{name}_probmap.nii.gz", chances)
    assert np.array_equal(read(tmp_path, "oai-analysis", plates=True), PLATES * (PLATES > 2))


def test_bones_are_added_around_a_mask_of_cartilage(tmp_path):
    path = posed(tmp_path / "fc.nii", (TRUTH == 3).view(np.uint8))
    found = label_scan(PHANTOM.image, path, masks=[path], label_map={1: 3}, add_bones=True)
    femur, tibia, cartilage = dice(sitk.GetArrayFromImage(found.labels), TRUTH)
    assert min(femur, tibia) > 0.93
    assert cartilage == 1


def test_each_plate_lies_on_its_own_bone():
    column = np.array([0, 1, 1, 3, 3, 3, 0, 3, 3, 2, 0], np.uint8)
    labels = np.tile(column[:, None], (2, 1, 3))
    assert parted(labels, np.ones(3))[1, :, 2].tolist() == [0, 1, 1, 3, 3, 3, 0, 4, 4, 2, 0]
    with pytest.raises(InputError, match="both bones"):
        parted(labels * (labels != 2), np.ones(3))


def test_no_seed_is_lost_on_a_coarser_grid(tmp_path):
    fine = sitk.Expand(PHANTOM.labels * 0, (3, 3, 3))
    fine[30, 60, 15], fine[92, 122, 47] = 1, 4
    write_scan(fine, tmp_path / "seeds.nii.gz")
    seeds = read_seeds(tmp_path / "seeds.nii.gz", PHANTOM.image)
    assert (seeds[10, 20, 5], seeds[30, 40, 15], sitk.GetArrayFromImage(seeds).sum()) == (1, 4, 5)


def test_seeds_without_a_pose_go_by_index(tmp_path):
    assert np.array_equal(
        sitk.GetArrayFromImage(read_seeds(bare(tmp_path / "s.nii", TRUTH), PHANTOM.image)), TRUTH
    )


@pytest.mark.parametrize(("values", "message"), [(TRUTH * 2, "not 6"), (TRUTH[1:], "outside the scan")])
def test_bad_seeds(tmp_path, values, message):
    with pytest.raises(InputError, match=message):
        read_seeds(bare(tmp_path / "seeds.nii", values), PHANTOM.image)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_mask_of_another_scan_is_refused(tmp_path, seed):
    other = make_phantom(seed, matrix=96, slices=30, side=("right", "left")[seed % 2])
    for write in (posed, bare):
        with pytest.raises(InputError, match="does not fit"):
            read(write(tmp_path / "mask.nii", sitk.GetArrayFromImage(other.labels)), "ovb")


def test_the_mask_of_a_mirror_image_knee_is_refused_by_its_header(tmp_path):
    write_scan(make_phantom(0, matrix=96, slices=30, side="left").labels, tmp_path / "mask.nii")
    with pytest.raises(InputError, match="the other knee"):
        read(tmp_path / "mask.nii", "ovb")


def test_the_score_falls_with_a_shift_and_with_a_leak():
    leaky = np.where(TRUTH > 0, TRUTH, 2 * np.roll(TRUTH == 2, -5, 2)).astype(np.uint8)
    right, shifted, leaking = (
        score(PHANTOM.image, image_like(labels, PHANTOM.image))
        for labels in (TRUTH, np.roll(TRUTH, 2, 1), leaky)
    )
    assert max(shifted, leaking) < 0.9 * right
