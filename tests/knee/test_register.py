"""Known motions are recovered."""

import numpy as np
import pytest
import SimpleITK as sitk
from knee_files import real_knee_folder

from ovb.knee._register import Baseline
from ovb.knee._scans import image_like, index_to_point, read_scan
from ovb.knee.phantom._anatomy import Anatomy
from ovb.knee.phantom._scanner import scan_knee


def worst_error(transform, points, expected):
    return np.linalg.norm([transform.TransformPoint(point) for point in points] - expected, axis=1).max()


@pytest.mark.parametrize("seed", range(3))
def test_synthetic_visits(seed):
    """Each visit has its own table position, obliquity, shading and noise, and 2.8 mm slices."""
    rng = np.random.default_rng(seed)
    anatomy = Anatomy.draw(rng)
    first, later = scan_knee(anatomy, rng), scan_knee(anatomy, rng)
    moving = sitk.PermuteAxes(sitk.Flip(later.image, [True, False, False]), [2, 0, 1])
    found = Baseline(first.image, first.labels).register(moving)
    index = np.argwhere(sitk.GetArrayViewFromImage(first.labels))[::100, ::-1]
    points = np.column_stack([index, np.ones(len(index))]) @ index_to_point(first.image).T
    expected = points @ (later.pose @ np.linalg.inv(first.pose)).T
    assert worst_error(found.transform, points[:, :3], expected[:, :3]) < 1.0
    assert found.correlation > 0.9


@pytest.fixture(scope="module")
def real():
    image = sitk.Cast(read_scan(real_knee_folder()), sitk.sitkFloat32)
    return image, Baseline(image)


@pytest.mark.parametrize("seed", range(2))
def test_real_knee_moved_5_mm_and_5_degrees(real, seed):
    image, baseline = real
    rng = np.random.default_rng(seed)
    middle = np.array(image.TransformContinuousIndexToPhysicalPoint(np.array(image.GetSize()) / 2))
    axis, direction = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, 3)))
    motion = sitk.VersorRigid3DTransform(
        axis.tolist(), np.radians(5), (5 * direction).tolist(), middle.tolist()
    )
    values = sitk.GetArrayFromImage(sitk.Resample(image, motion.GetInverse()))
    sigma = 0.03 * np.percentile(values[::4, ::4, ::4], 99)
    values = 1.7 * np.hypot(values, sigma * rng.standard_normal(values.shape, np.float32))
    found = baseline.register(image_like(values.astype(np.float32), image))
    corners = middle + np.array(np.meshgrid(*[[-50, 50]] * 3)).reshape(3, -1).T
    error = worst_error(found.transform, corners, np.array([motion.TransformPoint(at) for at in corners]))
    print(f"worst error over a 100 mm cube: {error:.2f} mm")
    assert error < 0.5
    assert (found.shift, found.rotation) == pytest.approx((5, 5), abs=0.3)
