"""A scan made independent of its scanner: believable millimetres and relative intensities."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee.segmentation._volume import Volume

_USUAL_FIELD, _USUAL_SLAB = 150.0, 115.0  # mm, for a header that gives no believable sizes
_RIM = 2.0  # mm at the border of a picture, which scanners darken


def believable_spacing(shape: tuple[int, ...], spacing: Array) -> Array:
    """The header's voxel sizes, or those of a usual field of view if they are a default or fit no knee."""
    widest = (spacing * shape).max()
    unset = np.allclose(spacing, 1)
    if 30 <= widest <= (230 if unset else 400):
        return spacing
    spacing = spacing * _USUAL_FIELD / widest
    if unset and len(shape) == 3 and 20 <= min(shape) < 0.6 * max(shape):
        spacing[np.argmin(shape)] = _USUAL_SLAB / min(shape)
    return spacing


def stated_up(image: sitk.Image) -> Array | None:
    """Where the header says the head is, in array axes; None for a writer's default or an axial slice."""
    if image.GetDimension() != 3:
        return None
    direction = np.reshape(image.GetDirection(), (3, 3))
    up = direction[2, ::-1][np.array(image.GetSize()[::-1]) > 1]
    return None if np.allclose(np.abs(direction), np.eye(3)) or np.linalg.norm(up) < 0.7 else up


def signal_box(values: Array) -> tuple[slice, ...]:
    """The indices left when constant planes, as padding or a shift leaves them, are cut from each side."""
    box = []
    for axis in range(values.ndim):
        planes = np.moveaxis(values, axis, 0)
        first = next((index for index, plane in enumerate(planes) if plane.max() > plane.min()), None)
        if first is None:
            raise InputError("no knee found: the image is blank")
        spare = next(index for index, plane in enumerate(planes[::-1]) if plane.max() > plane.min())
        box.append(slice(first, len(planes) - spare))
    return tuple(box)


def padding(values: Array) -> Array:
    """Patches of the least value in the corners of the image, as turning or resampling it leaves them."""
    least = values.min()
    corners = tuple(slice(None, None, max(size - 1, 1)) for size in values.shape)
    if not (values[corners] == least).any():
        return np.zeros(values.shape, bool)
    blank = values == least
    if np.count_nonzero(blank) < 0.005 * blank.size:
        return np.zeros(values.shape, bool)
    patches = ndimage.label(blank)[0]
    return blank & np.isin(patches, patches[corners], kind="table")


def continued(scan: Volume, blank: Array) -> Volume:
    """A turned slice goes on into its `blank` corners, as it does beyond its border, and so do the shafts.

    Some of what borders the corners is dark air. If all of it is skin, the blank is an erased background,
    and stays.
    """
    if blank.ndim != 2 or not blank.any():
        return scan
    inward = ndimage.distance_transform_edt(~blank, scan.spacing)
    kept, border = inward > _RIM, (inward > _RIM / 2) & (inward <= _RIM)
    if kept.mean() < 0.5 or not border.any():
        return scan
    if np.percentile(scan.values[border], 15) > np.percentile(scan.values[kept], 25):
        return scan
    nearest = ndimage.distance_transform_edt(~kept, scan.spacing, return_distances=False, return_indices=True)
    return scan.holding(np.where(kept, scan.values, scan.smoothed(1.0).values[tuple(nearest)]))


def shows_tissue(image: Volume, scan: Volume, up: Array) -> Array:
    """False in planes across the leg where the log `image` is only noise, into which a shaft runs on."""
    across = tuple(np.flatnonzero(up == 0).tolist())
    spread = image.binned(1.5, blur=2.0 * (up == 0))
    spread = spread.holding(spread.values.std(across, keepdims=True))
    planes = scan.holding(scan.values[tuple(slice(None if along else 1) for along in up)])
    return spread.on(planes).values > 0.25 * np.median(spread.values)


def as_volume(image: sitk.Image) -> Volume:
    """A view of the voxels, which lasts as long as `image`. A single slice has two axes."""
    stored = sitk.GetArrayViewFromImage(image)
    values = stored.squeeze()
    if image.GetNumberOfComponentsPerPixel() > 1 or values.ndim not in (2, 3) or values.dtype.kind == "c":
        raise InputError(f"a scan is one 2-D or 3-D image of real numbers, but this has shape {stored.shape}")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        values = np.nan_to_num(values, posinf=0, neginf=0)
    spacing = np.array(image.GetSpacing()[::-1])[np.array(stored.shape) > 1]
    return Volume(values, believable_spacing(values.shape, spacing), np.zeros(values.ndim))


def intensity_range(values: Array) -> tuple[float, float]:
    """No signal, and about that of muscle."""
    stride = max(values.size // 200_000, 1) | 1
    flat = values.reshape(-1) if values.flags.c_contiguous else values.flat
    low, high = np.percentile(flat[::stride], [0.05, 95])
    if not high > low:
        raise InputError("no knee found: the image is nearly blank")
    return float(low), float(high)


def normalised(derived: Volume, scan: Volume) -> Volume:
    """Rescale in place what was filtered from a `scan`: 0 where there is no signal, and about 1 in muscle."""
    low, high = intensity_range(scan.values)
    values = derived.values
    values -= low
    values /= high - low
    values.clip(0, 4, out=values)
    return derived


def log_image(scan: Volume, filled: Volume) -> Volume:
    """The smoothed logarithm, in which an edge has the same height under any bias field.

    It is that of `filled`, on the `scan`'s scale. The outermost millimetres are left out, since scanners
    darken them.
    """
    rims = np.where(scan.extent > 50, _RIM, 0)
    image = normalised(filled.binned(0.75 if scan.values.ndim == 3 else 0.5, blur=0.55, rims=rims), scan)
    values = image.values
    values += 0.03
    np.log(values, out=values)
    return image
