"""Small knee scans and tables for tests."""

import os
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from ovb.knee.phantom._series import Series


def real_knee_folder():
    if not os.environ.get("OVB_TEST_DATA"):
        pytest.skip("OVB_TEST_DATA is not set, so there is no real knee")
    return Path(os.environ["OVB_TEST_DATA"], "knee", "dess")


def oblique_image(shape=(5, 6, 7), seed=0):
    """Random values on a grid with three different sides."""
    image = sitk.GetImageFromArray(np.random.default_rng(seed).integers(0, 4096, shape, np.uint16))
    sagittal = np.array([[0, 0, -1], [1, 0, 0], [0, -1, 0]])
    image.SetDirection((Rotation.from_rotvec([0.05, -0.03, 0.08]).as_matrix() @ sagittal).ravel())
    image.SetSpacing((0.365, 0.427, 0.7))
    image.SetOrigin((-20.5, 31.25, 64))
    return image


def series(subject="9000001", visit=0, side="right", **changes):
    fields = {"date": f"{2004 + visit // 12}0301", "barcode": "10000005"}
    fields |= {"description": f"SAG_3D_DESS_{side.upper()}"} | changes
    return Series(subject=subject, visit=visit, side=side, **fields)


def assert_same_image(found, expected):
    np.testing.assert_array_equal(sitk.GetArrayFromImage(found), sitk.GetArrayFromImage(expected))
    for part in ("GetOrigin", "GetSpacing", "GetDirection"):
        np.testing.assert_allclose(getattr(found, part)(), getattr(expected, part)(), atol=1e-4)
