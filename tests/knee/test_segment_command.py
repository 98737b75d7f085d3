"""`ovb segment`: the files it reads and writes."""

import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from knee_files import series
from knee_variants import dice

from ovb.base._errors import InputError
from ovb.cli._segment import segment
from ovb.knee._scans import index_to_point, read_scan, write_scan
from ovb.knee.phantom._scanner import make_phantom
from ovb.knee.phantom._series import write_series

PHANTOM = make_phantom(0, matrix=256, slices=10)
IMAGE, LABELS = PHANTOM.image[:, :, 6:7], PHANTOM.labels[:, :, 6:7]
VALUES, TRUTH = (sitk.GetArrayFromImage(image)[0] for image in (IMAGE, LABELS))
SHEARED = np.array([[0.55, 0.01, 0, 3], [0, -0.55, 0.2, 4], [0, 0, 2, 5], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("shape", "affine"),
    [
        ((256, 256), np.eye(4)),
        ((256, 256, 1), SHEARED),
        ((1, 256, 256), np.diag([3, 0.55, 0.55, 1])),
        ((256, 1, 256, 1), None),
    ],
)
def test_labels_have_the_shape_and_affine_of_a_nifti_input(tmp_path, shape, affine):
    nibabel.Nifti1Image(VALUES.reshape(shape) / 7, affine, dtype="int16").to_filename(tmp_path / "scan.nii")
    segment(tmp_path / "scan.nii", tmp_path / "labels.nii.gz")
    scan, labels = nibabel.load(tmp_path / "scan.nii"), nibabel.load(tmp_path / "labels.nii.gz")
    assert labels.shape == shape
    assert np.array_equal(labels.affine, scan.affine)
    assert np.asarray(labels.dataobj).dtype == np.uint8
    assert dice(labels.get_fdata().squeeze(), TRUTH).min() > 0.8


@pytest.mark.parametrize("form", ["file", "folder", "archive"])
def test_labels_lie_on_a_dicom_input(tmp_path, form):
    path = write_series(IMAGE, series(), tmp_path, archive=form == "archive")
    segment(next(path.iterdir()) if form == "file" else path, tmp_path / "labels.nii")
    labels = read_scan(tmp_path / "labels.nii")
    assert np.allclose(index_to_point(labels)[:, [0, 1, 3]], index_to_point(IMAGE)[:, [0, 1, 3]], atol=1e-3)
    assert dice(sitk.GetArrayFromImage(labels)[0], TRUTH).min() > 0.8


@pytest.mark.parametrize("option", ["seeds", "mask"])
def test_seeds_and_masks(tmp_path, option):
    write_scan(IMAGE, tmp_path / "scan.nii")
    write_scan(LABELS, given := tmp_path / "given.nii")
    options = {"seeds": given} if option == "seeds" else {"mask": [given], "label_map": "1:1,2:2,3:3"}
    segment(tmp_path / "scan.nii", tmp_path / "labels.nii", **options)
    found = sitk.GetArrayFromImage(read_scan(tmp_path / "labels.nii"))[0]
    assert np.array_equal(found[TRUTH > 0], TRUTH[TRUTH > 0])


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("labels.png", {}, "must name a .nii"),
        ("scan.nii", {}, "overwrite an input"),
        ("labels.nii", {"label_map": "ovb"}, "go together"),
        ("labels.nii", {}, "scan.nii: no knee found"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, out, options, message):
    write_scan(IMAGE * 0, tmp_path / "scan.nii")
    with pytest.raises(InputError, match=message):
        segment(tmp_path / "scan.nii", tmp_path / out, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.nii"]


@pytest.mark.parametrize("mask", ["masks", "masks/{tissue}.nii", "link.nii"])
def test_no_file_of_a_mask_is_written_over(tmp_path, mask):
    write_scan(IMAGE, tmp_path / "scan.nii")
    write_scan(LABELS == 3, out := tmp_path / "masks/fc.nii")
    (tmp_path / "link.nii").hardlink_to(out)
    with pytest.raises(InputError, match="overwrite an input"):
        segment(tmp_path / "scan.nii", out, mask=[tmp_path / mask], label_map="fc:3")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(InputError, match=r"SimpleITK.*pip install .*\[knee\]"):
        segment(tmp_path / "scan.nii", tmp_path / "labels.nii")
