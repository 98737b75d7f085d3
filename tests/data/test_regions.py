"""Masks, labels and backgrounds that are not what they seem, and the way from a BIDS folder."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from command import ovb
from scipy import ndimage

from ovb import read_study

RNG = np.random.default_rng(0)
MASK = np.pad(np.ones((6, 6, 1)), [(3, 3), (3, 3), (0, 0)])
IMAGES = 100 + RNG.normal(size=(4, *MASK.shape, 3))
INSIDE = MASK[..., None] > 0


def save(name, voxels, kind="f4"):
    image = nib.Nifti1Image(voxels.astype(float), np.eye(4))
    image.set_data_dtype(kind)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(name)
    return str(name)


@pytest.fixture
def images(check):
    def images(voxels=IMAGES, options="", formula=None, **columns):
        files = [save(f"s{number}.nii", own) for number, own in enumerate(voxels)]
        table = pd.DataFrame({"subject": list("abcd"), "image": files, **columns})
        return check(table, options, formula=formula, model="spatial")

    return images


@pytest.mark.parametrize(
    ("voxels", "kind"),
    [
        (MASK + 1e-16, "f8"),
        (MASK + 1e-5 * RNG.normal(size=MASK.shape), "f4"),
        (255 * MASK, "u1"),
        (np.where(MASK, 1, np.nan), "f4"),
        (np.where(MASK, 0.7, -1e-9), "i2"),
    ],
)
def test_masks_with_rounding_noise_or_a_scale(voxels, kind, images):
    assert not images(mask=save("mask.nii", voxels, kind)).message
    np.testing.assert_allclose(read_study("data.csv", "spatial")[0]().y, IMAGES[0, 3:9, 3:9].T.reshape(3, -1))


@pytest.mark.parametrize("voxels", [ndimage.gaussian_filter(MASK, 1), MASK + 1, 2 * MASK - 1])
def test_masks_with_more_than_two_values(voxels, images):
    assert "the mask mask.nii is not one of 0 and 1" in images(mask=save("mask.nii", voxels)).message


def test_a_subject_without_a_mask(images):
    said = images(mask=[save("mask.nii", MASK), "mask.nii", "", "mask.nii"])
    assert re.search("1 subject.*have no mask while the others do.*'c'", said.message)


@pytest.mark.parametrize("kind", ["u1", "i2"])
def test_labels_stored_with_a_scale_factor(kind, images):
    labels = MASK * np.repeat([1, 2, 12], 4)[:, None, None]
    said = images(labels=save("labels.nii", labels, kind))
    assert nib.load("labels.nii").dataobj.slope != 1
    assert said.read["Locations"].startswith("36 voxels")
    assert said.read["Locations"].endswith("labels 1, 2, 12")
    assert "write C(label)" in images(labels="labels.nii", formula="label").message
    assert (
        "nearest neighbour" in images(labels=save("blurred.nii", ndimage.gaussian_filter(labels, 1))).message
    )


@pytest.mark.parametrize("value", [0, -1024, 0.1])
def test_a_background_can_be_declared_missing(value, images):
    said = images(np.where(INSIDE, IMAGES, value))
    assert "75% of the voxels of subject 'a'" in said.message
    assert said.follow("--missing").read["Missing"].endswith("75.0% of the voxels")


def test_a_mask_under_another_name(images):
    said = images(IMAGES * INSIDE, brain_mask=save("mask.nii", MASK))
    assert said.follow("--column").read["Locations"].startswith("36 voxels")


@pytest.mark.parametrize(
    ("outside", "where"),
    [
        ([1.5, 2.5, 3], "'a' are 1.5 at time 1"),
        (1e-15 * RNG.normal(size=IMAGES.shape), "'a' are 0 at every visit"),
        (IMAGES * np.reshape([1, 1, 0, 1], (4, 1, 1, 1, 1)), "'c' are 0 at every visit"),
        (IMAGES * [1, 0, 1], "'a' are 0 at time 2"),
    ],
)
def test_other_backgrounds(outside, where, images):
    voxels = np.where(INSIDE, IMAGES, outside)
    assert where in images(voxels).message
    assert not images(voxels, mask=save("mask.nii", MASK)).message


def test_whole_numbers_are_no_background(images):
    assert not images(IMAGES.round()).message


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("'sub-{subject}/*.nii'", "two files match for subject '1'"),
        ("'sub-{subject}/*.img'", "no file matches; the folder sub-1/ holds a.nii, b.nii"),
        ("'sub-1/*.nii'", "mark the subject's name"),
        ("'sub-{subject}/a.nii' --mask 'sub-{subject}/b.nii'", "no file for subject '2'"),
    ],
)
def test_patterns_that_would_pick_a_wrong_file(pattern, cause, check, capsys):
    for name in "sub-1/a.nii", "sub-1/b.nii", "sub-2/a.nii":
        save(name, MASK)
    assert ovb(f"manifest {pattern} --out m.csv") == 2
    assert cause in capsys.readouterr().err
    assert not Path("m.csv").exists()


def test_another_order_of_axes_is_the_same_grid(images):
    said = images()
    nib.Nifti1Image(IMAGES[0].transpose(2, 1, 0, 3), np.eye(4)[:, [2, 1, 0, 3]]).to_filename("s0.nii")
    assert said.again(said.arguments).read["Locations"].endswith("on a grid of 12 x 12 x 1")
