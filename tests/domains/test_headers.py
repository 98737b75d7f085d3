"""What a header says of its space and units."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from ovb import InputError, OnlineVB, read_study

AFFINE = np.array([[-2, 0, 0, 10], [0, 2, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1.0]])


def save(name, codes=(4, 4), units=("mm", None), affine=AFFINE, step=1, volumes=1):
    values = np.random.default_rng(list(name.encode())).normal(size=(3, 4, 5, volumes)).astype(np.float32)
    values[1, 2, 3] = 50 + values[1, 2, 3] / 10
    image = nib.Nifti1Image(values, None)
    image.header.set_sform(affine, codes[0])
    image.header.set_qform(affine, codes[1])
    image.header.set_xyzt_units(*units)
    image.header["pixdim"][4] = step
    image.to_filename(name)
    return name


def study(*images, **columns):
    table = pd.DataFrame({"subject": range(len(images)), "image": images} | columns)
    return read_study(table, "regression", formula="1")


@pytest.mark.parametrize(
    ("codes", "unit", "peak"),
    [
        ((4, 4), "mm", "8.0, -16.0, 39.0 mm"),
        ((0, 1), "unknown", "8.0, -16.0, 39.0 mm"),
        ((3, 0), "micron", "0.008, -0.016, 0.039 mm"),
        ((2, 1), "meter", "8000.0, -16000.0, 39000.0 mm"),
        ((0, 0), "mm", "voxel 1, 2, 3"),
    ],
)
def test_maps_and_peaks_keep_the_inputs_space_also_once_stored(codes, unit, peak):
    subjects = study(*(save(f"{number}.nii", codes, (unit, None)) for number in range(5)))
    OnlineVB("regression", common_space=True, resamples=19).fit(subjects).save("fit.npz")
    found = OnlineVB.load("fit.npz").effect_maps_["Intercept", "all"]
    assert found.space.named(found.peaks[0]) == peak
    found.image("z").to_filename("z.nii.gz")
    z = nib.load("z.nii.gz")
    assert (z.header["sform_code"], z.header["qform_code"]) == codes
    assert z.header.get_xyzt_units() == (unit, "unknown")
    assert z.header.get_intent()[0] == "z score"
    assert (z.affine == nib.load("0.nii").affine).all()


def test_grids_are_compared_in_millimetres():
    metres = np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE
    study(save("a.nii"), mask=save("same.nii", units=("meter", None), affine=metres))
    study(save("b.nii", units=("micron", None)), mask=save("unstated.nii", units=(None, None)))
    with pytest.raises(InputError, match=r"unit is 0\.001 mm, not 1 mm"):
        study("a.nii", mask="b.nii")


def test_the_step_of_the_fourth_axis_is_shown_compared_and_kept_for_walks():
    seconds = save("a.nii", units=("mm", "sec"), step=2, volumes=3)
    same = study(seconds, save("b.nii", units=("mm", "msec"), step=2000, volumes=3))
    assert not same.notes
    assert same.describe()["Volumes"].startswith("2 s apart")
    walks = same.domain(0).image(same.read(0).y, quantity="walks").header
    assert (walks.get_zooms()[3], walks.get_xyzt_units()[1]) == (2, "sec")
    with pytest.warns(UserWarning, match=r"0\.8 s, 2 s apart"):
        study(seconds, save("c.nii", units=("mm", "sec"), step=0.8, volumes=3))
    with pytest.warns(UserWarning, match="fitted as time, but its headers give steps of 5 ppm"):
        study(save("d.nii", units=("mm", "ppm"), step=5, volumes=3))


def test_zstandard_is_read_or_its_package_is_named():
    if not nib._compression.HAVE_ZSTD:
        Path("a.nii.zst").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(400))
        with pytest.raises(InputError, match="Zstandard; run pip install"):
            study("a.nii.zst")
        return
    assert (study(save("a.nii.zst")).read(0).y == nib.load("a.nii.zst").get_fdata()[::-1].T.ravel()).all()
    whole = Path("a.nii.zst").read_bytes()
    for damaged in (whole[:-20], b"not so" + whole):
        Path("a.nii.zst").write_bytes(damaged)
        with pytest.raises(InputError, match=r"truncated|cannot be read"):
            study("a.nii.zst")
