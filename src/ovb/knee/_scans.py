"""One scan, from any of the forms it comes in, as a 3-D image in millimetres and LPS coordinates."""

from __future__ import annotations

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError
from ovb.knee._dicom import MAX_VOXELS, read_dicom
from ovb.knee._gzip import fast_gzip

_NIBABEL_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz")
_ITK_SUFFIXES = (".mha", ".mhd", ".nrrd", ".nhdr")
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or math.prod(shape[3:]) != 1 or sum(length > 1 for length in shape) < 2:
        raise InputError(f"{path}: a scan is one 2-D or 3-D image, but this has shape {shape}")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{path}: one scan may have at most {MAX_VOXELS:,} voxels")


def _read_nifti(path: Path) -> sitk.Image:
    """Through nibabel, since ITK reads no NIfTI-2, and fills a truncated file with zeros."""
    import nibabel
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    try:
        file: Any = nibabel.load(path, mmap=False)
        _check_shape(path, file.shape)
        values = np.asarray(file.dataobj).reshape((*file.shape, 1)[:3])
    except InputError:
        raise
    except (ImageFileError, HeaderDataError, OSError, EOFError, ValueError, zlib.error) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: the image is damaged or truncated ({cause})") from None
    if values.dtype.kind not in "iuf":
        raise InputError(f"{path}: a scan has one real number for each voxel, not {values.dtype}")
    unit = file.header.get_xyzt_units()[0] if hasattr(file.header, "get_xyzt_units") else "mm"
    affine = (_RAS_TO_LPS @ file.affine)[:3] * _MILLIMETRES.get(unit, 1.0)
    axes = affine[:, :3]
    if values.shape[2] == 1 and not axes[:, 2].any():
        axes[:, 2] = np.cross(axes[:, 0], axes[:, 1])
    if not np.isfinite(affine).all() or abs(np.linalg.det(axes)) < 1e-12:
        raise InputError(f"{path}: the header's voxel sizes or directions are impossible")
    spacing = np.linalg.norm(axes, axis=0)
    dtype = np.float32 if values.dtype.kind == "f" else values.dtype.newbyteorder("=")
    image = sitk.GetImageFromArray(np.ascontiguousarray(values.T, dtype))
    image.SetOrigin(affine[:, 3].tolist())
    image.SetSpacing(spacing.tolist())
    image.SetDirection((axes / spacing).ravel().tolist())
    return image


def _read_itk(path: Path) -> sitk.Image:
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        size = reader.GetSize()
        _check_shape(path, (*size, 1, reader.GetNumberOfComponents()))
        image = reader.Execute()
    except RuntimeError:
        raise InputError(f"{path}: the image is damaged or truncated") from None
    if image.GetDimension() == 2:
        return sitk.JoinSeries(image)
    return image if image.GetDimension() == 3 else image[:, :, :, 0]


def read_scan(path: Path) -> sitk.Image:
    """Read NIfTI, Analyze, MetaImage, NRRD, or DICOM as a folder, one file or a tar archive.

    The result has three axes, in the file's own order and pixel type; a single slice has one of length 1.
    NaN, which some tools write outside the field of view, is read as no signal.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    name = path.name.lower() if path.is_file() else ""
    try:
        if name.endswith(_NIBABEL_SUFFIXES):
            image = _read_nifti(path)
        else:
            image = _read_itk(path) if name.endswith(_ITK_SUFFIXES) else read_dicom(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None
    values = sitk.GetArrayViewFromImage(image)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        if np.isinf(values).any():
            raise InputError(f"{path}: the image has infinite values")
        return image_like(np.nan_to_num(values), image)
    return image


def image_like(values: np.ndarray, grid: sitk.Image) -> sitk.Image:
    """An array in (slice, row, column) order, as an image on `grid`."""
    image = sitk.GetImageFromArray(values)
    image.CopyInformation(grid)
    return image


def index_to_point(image: sitk.Image) -> np.ndarray:
    """The 4 x 4 matrix from (column, row, slice) to LPS millimetres."""
    affine = np.eye(4)
    affine[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    affine[:3, 3] = image.GetOrigin()
    return affine


def write_scan(image: sitk.Image, path: Path) -> None:
    """Write a 3-D image as NIfTI. NaN is kept, and the qform and sform agree."""
    import nibabel

    values, affine = sitk.GetArrayViewFromImage(image).T, _RAS_TO_LPS @ index_to_point(image)
    file = nibabel.Nifti1Image(values, affine, dtype=values.dtype)
    file.set_qform(affine, "scanner")
    file.set_sform(affine, "scanner")
    file.header.set_xyzt_units("mm")
    content = file.to_bytes()
    with atomic_path(path) as scratch:
        scratch.write_bytes(fast_gzip.compress(content, 1, mtime=0) if path.suffix == ".gz" else content)
