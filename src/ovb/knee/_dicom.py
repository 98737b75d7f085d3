"""One DICOM series, from a folder, a file or a tar archive, as an image with correct geometry.

An archive is read as a stream and never unpacked, so its members' names and links reach no file system.
"""

from __future__ import annotations

import io
import math
import os
import re
import tarfile
import tempfile
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom.errors import InvalidDicomError

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee._gzip import DAMAGE, fast_gzip

# An OAI scan has 160 files, 48 MB and 24 million voxels.
MAX_FILES = 4096
MAX_BYTES = 2**30
MAX_VOXELS = 2**28
ARCHIVE_SUFFIXES = (".tar.gz", ".tgz", ".tar")
_MAX_TAR_HEADER = 2**16
_BAD_ARCHIVE: tuple[type[Exception], ...] = (tarfile.TarError, RecursionError, *DAMAGE)


class NoDicomError(InputError):
    """A folder or archive holds nothing that looks like DICOM."""


@dataclass(frozen=True, eq=False)
class _Slice:
    pixels: Array  # (rows, columns)
    position: Array
    axes: Array  # (2, 3): the directions in which the column and the row number grow
    spacing: tuple[float, float]  # along those two
    thickness: float
    echo: float  # its echo time


class _BoundedMember(tarfile.TarInfo):
    """Refuses huge extended headers, which tarfile would load whole before it yields their member."""

    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        if not self.isreg() and self.size > _MAX_TAR_HEADER:
            raise tarfile.ReadError(f"a member's header has {self.size:,} bytes")
        return super()._proc_member(archive)  # type: ignore[misc]


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_SUFFIXES)


def _check_limits(path: Path, files: int, size: int) -> None:
    if files > MAX_FILES or size > MAX_BYTES:
        raise InputError(f"{path}: one scan may have at most {MAX_FILES:,} files and {MAX_BYTES:,} bytes")


def _archive_files(path: Path) -> Iterator[tuple[str, bytes]]:
    total = 0
    try:
        with path.open("rb") as raw:
            stream: Any = fast_gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            with tarfile.open(fileobj=stream, mode="r:", tarinfo=_BoundedMember) as archive:
                for count, member in enumerate(archive, 1):
                    total += member.size
                    _check_limits(path, count, total)
                    if member.isfile() and (handle := archive.extractfile(member)):
                        yield member.name, handle.read()
            stream.read(2**20)  # gzip tests its checksum only on reaching the end
    except _BAD_ARCHIVE as error:
        raise InputError(f"{path}: the archive is damaged or truncated ({error})") from None


def _files(path: Path, *, nested: bool) -> Iterator[tuple[str, bytes]]:
    if path.is_file() and is_archive(path):
        yield from _archive_files(path)
        return
    found, total = [], 0
    for file in filter(Path.is_file, path.glob("**/*" if nested else "*")) if path.is_dir() else [path]:
        found.append(file)
        total += file.stat().st_size
        _check_limits(path, len(found), total)
    for file in sorted(found):
        yield file.name, file.read_bytes()


@contextmanager
def _parsing(path: Path, name: str) -> Iterator[None]:
    """pydicom parses lazily, and meets a damaged file with errors of a dozen kinds."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: DICOM file {name!r} is damaged or unreadable ({cause})") from None


def _datasets(path: Path, *, pixels: bool, nested: bool) -> Iterator[tuple[str, pydicom.Dataset, bytes]]:
    """The DICOM files under `path`. Others, such as thumbnails and notes, are passed over."""
    for name, content in _files(path, nested=nested):
        bare = content[:2] in (b"\x02\x00", b"\x08\x00")  # no preamble: it starts with its first tag
        if Path(name).name.startswith(".") or Path(name).name.upper() == "DICOMDIR":
            continue
        if content[128:132] != b"DICM" and not bare:
            if len(content) < 132 and re.fullmatch(r"\d+|.*\.dcm", Path(name).name, re.IGNORECASE):
                raise InputError(f"{path}: DICOM file {name!r} is truncated")
            continue
        with _parsing(path, name):
            dataset = pydicom.dcmread(io.BytesIO(content), force=bare, stop_before_pixels=not pixels)
            if "TransferSyntaxUID" not in dataset.file_meta:
                dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        yield name, dataset, content


def read_tags(path: Path, keywords: tuple[str, ...], *, nested: bool = True) -> dict[str, str]:
    """Some tags of the first DICOM file in `path`, as stripped text; an absent one is empty.

    A folder's own files go before those of its sub-folders, which count only if `nested`.
    """
    for deep in (False, True) if nested and path.is_dir() else (False,):
        for name, dataset, _ in _datasets(path, pixels=False, nested=deep):
            with _parsing(path, name):
                return {keyword: str(dataset.get(keyword) or "").strip(" \0") for keyword in keywords}
    raise NoDicomError(f"{path}: holds no DICOM file")


def _frame_value(dataset: pydicom.Dataset, frame: int, group: str, keyword: str) -> Any:
    """A tag, from wherever a classic or an enhanced multi-frame file keeps it."""
    for sequence, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        if sequence in dataset and group in dataset[sequence][index]:
            return dataset[sequence][index][group][0].get(keyword)
    return dataset.get(keyword)


def _plain_pixels(dataset: pydicom.Dataset) -> Array | None:
    """Unsigned 16-bit words, as the OAI stores, without the checks that make pydicom 10 times slower."""
    if dataset.get("BitsAllocated") != 16 or dataset.get("PixelRepresentation") != 0:
        return None
    words = np.frombuffer(dataset.PixelData, "<u2")
    if words.size != dataset.Rows * dataset.Columns or int(dataset.get("NumberOfFrames") or 1) != 1:
        return None
    return words if words.max() < 2**dataset.BitsStored else None


@contextmanager
def _without_stderr() -> Iterator[None]:
    """ITK's JPEG library tries one depth after another, and prints each miss past Python."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _pixels(dataset: pydicom.Dataset) -> Array:
    """The stored values. pydicom needs plugins for lossless and for 12-bit JPEG, which ITK has built in."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_compressed:
        words = _plain_pixels(dataset) if syntax.is_little_endian and "PixelData" in dataset else None
        return dataset.pixel_array if words is None else words
    deep_jpeg = syntax == pydicom.uid.JPEGExtended12Bit and dataset.BitsStored > 8  # Pillow has only 8 bits.
    if not deep_jpeg:
        with suppress(RuntimeError):  # no plugin for the syntax, or one that fails on this file
            return dataset.pixel_array
    plain = dataset.group_dataset(0x0028)
    for keyword in ("RescaleSlope", "RescaleIntercept"):  # ITK would apply them
        plain.pop(keyword, None)
    plain.file_meta, plain["PixelData"] = dataset.file_meta, dataset["PixelData"]
    with tempfile.TemporaryDirectory() as folder, _without_stderr():
        plain.save_as(file := Path(folder, "slice.dcm"), enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(file))


def _slices(dataset: pydicom.Dataset) -> Iterator[_Slice]:
    if dataset.get("SamplesPerPixel", 1) != 1:
        raise InvalidDicomError("it is a colour image")
    frames = _pixels(dataset).reshape(-1, dataset.Rows, dataset.Columns)
    for frame, pixels in enumerate(frames):
        position, axes, spacing, thickness, slope, intercept, echo = (
            _frame_value(dataset, frame, f"{group}Sequence", keyword)
            for group, keyword in (
                ("PlanePosition", "ImagePositionPatient"),
                ("PlaneOrientation", "ImageOrientationPatient"),
                ("PixelMeasures", "PixelSpacing"),
                ("PixelMeasures", "SliceThickness"),
                ("PixelValueTransformation", "RescaleSlope"),
                ("PixelValueTransformation", "RescaleIntercept"),
                ("MREcho", "EffectiveEchoTime"),
            )
        )
        if not spacing or (len(frames) > 1 and not position):
            raise InvalidDicomError("it gives no pixel spacing or no slice positions")
        if float(slope or 1) != 1 or float(intercept or 0) != 0:
            pixels = (pixels * float(slope or 1) + float(intercept or 0)).astype(np.float32)
        found = _Slice(
            pixels,
            np.array(position or (0, 0, 0), float).reshape(3),
            np.array(axes or (0, 1, 0, 0, 0, -1), float).reshape(2, 3),
            (float(spacing[1]), float(spacing[0])),
            abs(float(thickness or 0)) or 1.0,
            float(echo or dataset.get("EchoTime") or 0),
        )
        finite = np.isfinite([*found.position, *found.spacing, found.thickness]).all()
        square = np.abs(found.axes @ found.axes.T - np.eye(2)).max() < 0.01
        if not (finite and square and min(found.spacing) > 0):
            raise InvalidDicomError("its position, orientation or pixel spacing is impossible")
        yield found


def _stack(path: Path, slices: list[_Slice]) -> sitk.Image:
    first = slices[0]
    for other in slices:
        alike = np.abs([*(other.axes - first.axes).flat, *np.subtract(other.spacing, first.spacing)]).max()
        if other.pixels.shape != first.pixels.shape or alike > 1e-3:
            raise InputError(f"{path}: the slices differ in size, spacing or orientation")
    across = first.axes[0] / np.linalg.norm(first.axes[0])
    normal = np.cross(*first.axes) / np.linalg.norm(np.cross(*first.axes))
    slices = sorted(slices, key=lambda item: float(item.position @ normal))
    step = first.thickness
    if len(slices) > 1:
        moves = np.diff([item.position for item in slices], axis=0)
        gaps = moves @ normal
        step = float(gaps.mean())
        if gaps.min() < 1e-3:
            raise InputError(f"{path}: two slices have the same position")
        if np.ptp(gaps) > 0.2 * step:
            raise InputError(f"{path}: slices are missing (gaps of {gaps.min():.2f} to {gaps.max():.2f} mm)")
        if np.linalg.norm(moves.sum(axis=0) - gaps.sum() * normal) > max(first.spacing):
            raise InputError(f"{path}: the slices are sheared, not stacked along their normal")
    kind = np.result_type(*{item.pixels.dtype for item in slices}).newbyteorder("=")
    image = sitk.JoinSeries([sitk.GetImageFromArray(item.pixels.astype(kind, copy=False)) for item in slices])
    image.SetOrigin(slices[0].position.tolist())
    image.SetSpacing((*first.spacing, step))
    image.SetDirection(np.column_stack([across, np.cross(normal, across), normal]).ravel().tolist())
    return image


def _series(path: Path, *, nested: bool) -> dict[tuple[str, str], list[_Slice]]:
    """The slices in `path`, by their series' UID and description."""
    series: dict[tuple[str, str], list[_Slice]] = defaultdict(list)
    voxels, seen = 0, set()
    for name, dataset, content in _datasets(path, pixels=True, nested=nested):
        with _parsing(path, name):
            fingerprint = (str(dataset.get("SOPInstanceUID")), zlib.crc32(content))
            kind = dataset.file_meta.get("MediaStorageSOPClassUID")
            if "Rows" not in dataset and kind and kind.name != kind and "Image" not in kind.name:
                continue  # a report or the like
            if "Rows" not in dataset and not (kind and kind.is_private):
                raise InvalidDicomError("it ends before its pixels")
            if fingerprint in seen or "Rows" not in dataset:  # a second copy, or a vendor's own data
                continue
            seen.add(fingerprint)
            voxels += math.prod((dataset.Rows, dataset.Columns, int(dataset.get("NumberOfFrames") or 1)))
            if voxels > MAX_VOXELS:
                raise InputError(f"{path}: one scan may have at most {MAX_VOXELS:,} voxels")
            if dataset.get("SOPClassUID") == pydicom.uid.SecondaryCaptureImageStorage and (
                "PixelSpacing" not in dataset
            ):
                continue
            key = (str(dataset.get("SeriesInstanceUID")), str(dataset.get("SeriesDescription") or "").strip())
            series[key].extend(_slices(dataset))
    return series


def _dess(series: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    return [key for key in series if "DESS" in key[1].upper()]


def read_dicom(path: Path) -> sitk.Image:
    """Stack a series by slice position. Of several series take the one DESS; of several echoes, the first.

    Sub-folders are read unless the folder's own files hold a DESS series.
    """
    series = _series(path, nested=False)
    if path.is_dir() and not _dess(series) and any(child.is_dir() for child in path.iterdir()):
        series = _series(path, nested=True)
    if not series:
        raise InputError(f"{path}: holds no DICOM image")
    chosen = _dess(series) or list(series)
    if len(chosen) > 1:
        names = ", ".join(sorted(repr(description) for _, description in chosen)[:5])
        raise InputError(f"{path}: holds {len(chosen)} series ({names}); name the folder of one")
    slices = series[chosen[0]]
    first = min(item.echo for item in slices)
    return _stack(path, [item for item in slices if item.echo == first])
