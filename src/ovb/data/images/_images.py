"""Image files. Each header is parsed once, and values come in their domain's order whatever the file's.

A NIfTI file that is stored in that order goes from the disk straight into its subject's array.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._domain import ImageDomain
from ovb.study._volume import Volume

MAX_VOXELS = 2**28  # in one visit
MAX_VALUES = 2**31  # in one subject
IMAGE_SUFFIXES = (".nii", ".nii.gz", ".nii.bz2", ".nii.zst", ".hdr", ".img", ".mgz", ".mgh", ".npy")
_BLOCK = 2**22
_PACKED = (".gz", ".bz2", ".zst", ".mgz")
_parsed: dict[bytes, Image] = {}


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"no such file{f' ({Path(error.filename).name})' if error.filename else ''}"
        ) from None
    except EOFError:
        raise InputError("the file is truncated") from None
    except (OSError, ValueError, OverflowError, zlib.error) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


@dataclass(frozen=True, slots=True)
class Image:
    """A checked header. Errors give the cause alone, and the caller adds the file and row."""

    file: str  # the one with the voxels
    frame: ImageDomain
    volumes: int
    dtype: np.dtype[Any]
    offset: int
    slope: float = 1.0
    intercept: float = 0.0
    fortran: bool = True

    @property
    def fits_single(self) -> bool:
        """Whether float32 keeps what the file holds."""
        small = self.dtype.itemsize <= (4 if self.dtype.kind == "f" else 2)
        return small and abs(self.intercept) <= 2**17 * abs(self.slope)

    @property
    def step(self) -> float:
        """The gap between the values that scaled integers can take; 0 for any other image."""
        return abs(self.slope) if self.dtype.kind in "iu" and (self.slope != 1 or self.intercept % 1) else 0.0

    def _open(self) -> Any:
        if not self.file.lower().endswith(_PACKED):
            return open(self.file, "rb", buffering=0)  # noqa: PTH123
        from nibabel.openers import ImageOpener

        return ImageOpener(self.file).fobj

    def _check_length(self) -> None:
        needed = self.offset + math.prod(self.frame.stored) * self.volumes * self.dtype.itemsize
        length = Path(self.file).stat().st_size
        if self.file.lower().endswith(_PACKED):
            with Path(self.file).open("rb") as handle:
                handle.seek(max(0, length - 4))
                if int.from_bytes(handle.read(4), "little") == needed % 2**32:  # gzip ends with the length
                    return
            with self._open() as handle:
                length = 0
                while length < needed and (block := handle.read(_BLOCK)):
                    length += len(block)
        if length < needed:
            raise InputError(f"the file is truncated: it has {length:,} of {needed:,} bytes")

    def _stored_volumes(self) -> Iterator[Array]:
        """Each volume as (x, y, z), read into one reused buffer."""
        if not self.fortran:
            whole = np.memmap(self.file, self.dtype, "r", self.offset, (*self.frame.stored, self.volumes))
            yield from np.moveaxis(whole, -1, 0)
            return
        buffers = [np.empty(math.prod(self.frame.stored), self.dtype)] * self.volumes
        yield from (buffer.reshape(self.frame.stored, order="F") for buffer in self._filled(buffers))

    def _filled(self, buffers: Sequence[Array]) -> Iterator[Array]:
        packed = self.file.lower().endswith(_PACKED)
        with self._open() as handle:
            handle.seek(self.offset)
            for buffer in buffers:
                space = buffer.view(np.uint8).data
                while space:
                    count = handle.readinto(space[:_BLOCK] if packed else space)
                    if not count:
                        raise EOFError
                    space = space[count:]
                yield buffer
            if packed:
                handle.read(1)  # gzip checks its CRC at the end

    def ordering(self, reference: ImageDomain) -> ImageDomain:
        """The frame that orders the values. A file that gives no directions is stored like `reference`."""
        return reference if isinstance(self.frame, Volume) and not self.frame.oriented else self.frame

    def read_into(self, out: Array, domain: ImageDomain) -> None:
        """Fill `out`, (volumes, K), with the scaled values at the locations of `domain`."""
        frame = self.ordering(domain)
        mask = domain.mask
        direct = frame.in_order and self.fortran and mask is None and self.dtype == out.dtype
        direct = direct and out.flags.c_contiguous
        with _reading():
            if direct:
                list(self._filled([out.reshape(-1)]))
            for place, stored in enumerate(() if direct else self._stored_volumes()):
                if mask is not None:
                    out[place] = frame.ordered(stored)[mask]
                else:
                    out[place].reshape(frame.shape)[...] = frame.ordered(stored)
        if self.slope != 1 or self.intercept:
            out *= self.slope
            out += self.intercept

    def volume(self, reference: ImageDomain) -> Array:
        """The one volume of a mask or label image, in the shape of the whole frame `reference`."""
        scaled = self.slope != 1 or self.intercept
        out = np.empty((1, math.prod(self.frame.stored)), float if scaled else self.dtype.newbyteorder("="))
        self.read_into(out, reference)
        return out.reshape(reference.shape)


def _shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[tuple[int, ...], int]:
    if dtype.kind not in "biuf":
        raise InputError(f"its voxels are of type {dtype}, not real numbers")
    if not shape or min(shape) < 1 or math.prod(shape[4:]) > 1:
        raise InputError(f"its shape is {shape}; an image has up to 3 axes of space, then one of time")
    *stored, volumes = (*map(int, shape), 1, 1, 1)[:4]
    if math.prod(stored) > MAX_VOXELS or math.prod(stored) * volumes > MAX_VALUES:
        raise InputError(
            f"its shape {shape} is past the limit of {MAX_VOXELS:,} voxels a visit and {MAX_VALUES:,} in all"
        )
    return tuple(stored), volumes


def _npy_header(path: str) -> Image:
    with Path(path).open("rb") as handle:
        first = np.lib.format.read_magic(handle) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(handle)
        stored, volumes = _shape(shape, dtype)
        return Image(path, Volume.of(stored, None, False), volumes, dtype, handle.tell(), fortran=fortran)


def _nibabel_header(path: str) -> Image:
    import nibabel

    try:
        image: Any = nibabel.load(path)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise InputError(f"truncated, or not a NIfTI, Analyze or .npy image ({error})") from None
    except nibabel.wrapstruct.WrapStructError:
        raise EOFError from None
    if not issubclass(type(image), nibabel.AnalyzeImage | nibabel.MGHImage):
        raise InputError("not a NIfTI, Analyze or .npy image")
    proxy, header = image.dataobj, image.header
    stored, volumes = _shape(proxy.shape, proxy.dtype)
    if isinstance(header, nibabel.Nifti1Header):
        oriented = bool(header["sform_code"] or header["qform_code"])
    else:
        oriented = "mat" not in image.file_map or Path(image.file_map["mat"].filename).exists()
    frame = Volume.of(stored, image.affine, oriented)
    file = image.file_map["image"].filename
    return Image(file, frame, volumes, proxy.dtype, proxy.offset, float(proxy.slope), float(proxy.inter))


def _header(path: str) -> Image:
    if path.lower().endswith(".npy"):
        return _npy_header(path)
    if not path.lower().endswith(".nii"):
        return _nibabel_header(path)
    # Parsing a header takes longer than reading a small image, and a study's headers are often the same.
    with Path(path).open("rb", buffering=0) as handle:
        start = handle.read(540)
    key = start[:348] if start[344:348] == b"n+1\0" else start
    if (known := _parsed.get(key)) is None:
        if len(_parsed) >= 64:
            _parsed.clear()
        known = _parsed[key] = _nibabel_header(path)
    return replace(known, file=path)


def open_image(path: str) -> Image:
    """Parse a header, and check the limits and the file's length."""
    with _reading():
        image = _header(path)
        image._check_length()
    return image
