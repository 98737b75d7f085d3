"""Image files. Each header is parsed once, and values come in their domain's order whatever the file's.

A NIfTI file that is stored in that order goes from the disk straight into its subject's array.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data.images import _surfaces
from ovb.study._domain import ImageDomain
from ovb.study._surface import Surface
from ovb.study._volume import Volume

MAX_VOXELS = 2**28  # in one visit
MAX_VALUES = 2**31  # in one subject
_FREESURFER = (".thickness", ".curv", ".sulc", ".area", ".volume", ".annot", ".label")  # the usual ones
_OTHERS = (
    ".nii",
    ".nii.gz",
    ".nii.bz2",
    ".nii.zst",
    ".hdr",
    ".img",
    ".mgz",
    ".mgh",
    ".npy",
    *_surfaces.GIFTI,
)
IMAGE_SUFFIXES = _OTHERS + _FREESURFER
_MGH = ".mgz"  # of written maps: FreeSurfer opens MGH packed or not, but nilearn only packed
_BLOCK = 2**22
_PACKED = (".gz", ".bz2", ".zst", ".mgz")
# The vertices of FreeSurfer's icosahedra, and of fsLR's meshes. No grid that is one voxel thick has so many.
_STANDARD_MESHES = {*(10 * 4**order + 2 for order in range(4, 8)), 32_492, 59_292}
_PLACING = (  # the fields of a NIfTI header that say where its voxels are, and when
    *("sform_code", "srow_x", "srow_y", "srow_z", "qform_code", "quatern_b", "quatern_c", "quatern_d"),
    *("qoffset_x", "qoffset_y", "qoffset_z", "pixdim", "xyzt_units"),
)
_CURVATURE_OFFSET = 15  # bytes: FreeSurfer's magic, then the vertices, the faces and the values a vertex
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
    except Exception as error:
        # These two come from packages that may be absent, so they are known by name.
        if type(error).__name__ == "ZstdError":
            raise InputError(f"cannot be read: {error}") from None
        if type(error).__name__ == "TripWireError" and "zstd" in str(error):
            package = "pyzstd" if "pyzstd" in str(error) else "backports.zstd"
            raise InputError(
                f"it is compressed with Zstandard; run pip install {package}, or unpack it with zstd -d"
            ) from None
        raise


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
    decode: Callable[[str], Array] | None = None  # gives (volumes, vertices), where they are not stored raw
    interval: tuple[float, str] | None = None  # between volumes, with its unit, where the header has both

    @property
    def is_list(self) -> bool:
        """Whether it lists some vertices of a mesh, and so does not know the mesh's size."""
        return self.decode is _surfaces.label_values

    def as_overlay(self) -> Image:
        """On a surface, if it is shaped as overlays are: (vertices, 1, 1), or FreeSurfer's (n, 1, m)."""
        if isinstance(self.frame, Surface) or self.frame.stored[1] > 1:
            return self
        extension = _MGH if self.file.lower().endswith((".mgh", ".mgz")) else ".nii.gz"
        return replace(self, frame=_surface(self.frame.stored, extension))

    def misfit(self, frame: ImageDomain) -> str | None:
        """Why it does not lie on `frame`, if it does not."""
        if self.is_list and isinstance(frame, Surface):
            return None if len(self.frame) <= len(frame) else f"it lists vertex {len(self.frame) - 1:,}"
        return frame.difference(self.frame)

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
        if self.decode:
            yield from self.decode(self.file)
            return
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
        direct = direct and out.flags.c_contiguous and not self.decode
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
        if self.is_list:
            with _reading():
                return np.pad(next(self._stored_volumes()), (0, len(reference) - len(self.frame)))
        scaled = self.slope != 1 or self.intercept
        out = np.empty((1, math.prod(self.frame.stored)), float if scaled else self.dtype.newbyteorder("="))
        self.read_into(out, reference)
        return out.reshape(reference.shape)


@lru_cache(64)
def _surface(stored: tuple[int, ...], extension: str, structure: str | None = None) -> Surface:
    """Equal headers give the same object."""
    return Surface(stored=stored, extension=extension, structure=structure)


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
        return Image(path, Volume.of(stored, None, False, {}), volumes, dtype, handle.tell(), fortran=fortran)


def _placing(image: Any, oriented: bool, volumes: int) -> dict[str, Any]:
    """The NIfTI fields that say what this image's own header does of its place and units."""
    from nibabel import MGHImage, Nifti1Header

    header = image.header
    if not isinstance(header, Nifti1Header):
        header = Nifti1Header()
        header.set_qform(image.affine, "unknown")  # it takes the voxels' sides from the affine
        if oriented:
            header.set_sform(image.affine, "scanner" if isinstance(image, MGHImage) else "aligned")
        header.set_xyzt_units("mm" if isinstance(image, MGHImage) else None)
    fields = {name: header[name].tolist() for name in _PLACING}
    if volumes == 1:  # scans of one grid then have one frame, whatever their repetition times
        fields["pixdim"][4:] = [1.0] * 4
        fields["xyzt_units"] &= 7
    return fields


def _interval(header: Any) -> tuple[float, str] | None:
    """The step of the fourth axis: in seconds, or in the unit of an axis that is not time."""
    if "tr" in header:  # MGH gives milliseconds
        step, code = float(header["tr"]), 16
    elif "xyzt_units" in header:
        step, code = float(header["pixdim"][4]), int(header["xyzt_units"]) & 56
    else:
        return None
    units = {8: (1, "s"), 16: (1e-3, "s"), 24: (1e-6, "s"), 32: (1, "Hz"), 40: (1, "ppm"), 48: (1, "rad/s")}
    if code not in units or not step > 0:
        return None
    factor, unit = units[code]
    return float(f"{step * factor:.5g}"), unit


def _nibabel_header(path: str) -> Image:
    import nibabel

    formats = "a NIfTI, Analyze, MGH, GIFTI or .npy image"
    try:
        image: Any = nibabel.load(path)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise InputError(f"truncated, or not {formats} ({error})") from None
    except (nibabel.wrapstruct.WrapStructError, TypeError):  # the second from an MGH header that is cut
        raise EOFError from None
    except KeyError:
        raise InputError(f"not {formats}: its header has an unknown code") from None
    if isinstance(image, nibabel.Cifti2Image):
        raise InputError(_surfaces.CIFTI)
    if not issubclass(type(image), nibabel.AnalyzeImage | nibabel.MGHImage):
        raise InputError(f"not {formats}")
    proxy, header = image.dataobj, image.header
    stored, volumes = _shape(proxy.shape, proxy.dtype)
    if isinstance(header, nibabel.Nifti1Header):
        oriented = bool(header["sform_code"] or header["qform_code"])
    else:
        oriented = "mat" not in image.file_map or Path(image.file_map["mat"].filename).exists()
    found = Image(
        image.file_map["image"].filename,
        Volume.of(stored, image.affine, oriented, _placing(image, oriented, volumes)),
        volumes,
        proxy.dtype,
        proxy.offset,
        float(proxy.slope),
        float(proxy.inter),
        interval=_interval(header) if volumes > 1 else None,
    )
    line = isinstance(image, nibabel.MGHImage) and stored[0] == math.prod(stored) > 1
    return found.as_overlay() if line or math.prod(stored) in _STANDARD_MESHES else found


def _gifti_header(path: str) -> Image:
    header = _surfaces.gifti_header(path)
    stored, volumes = _shape((header.vertices, 1, 1, header.volumes), header.dtype)
    extension = ".shape.gii" if ".shape.gii" in Path(path).name.lower() else ".func.gii"
    frame = _surface(stored, extension, header.structure)
    return Image(path, frame, volumes, header.dtype, 0, decode=_surfaces.gifti_values)


def _freesurfer_header(path: str) -> Image | None:
    """Of an annotation, a label or a file such as lh.thickness. Maps of these are written as MGH."""
    decoders = {".annot": _surfaces.annotation_values, ".label": _surfaces.label_values}
    if decode := decoders.get(Path(path).suffix.lower()):
        values = decode(path)
        stored, _ = _shape(values.shape[1:], values.dtype)
        return Image(path, _surface(stored, _MGH), 1, values.dtype, 0, decode=decode)
    with Path(path).open("rb") as handle:
        start = handle.read(_CURVATURE_OFFSET)
    if start.startswith(_surfaces.TRIANGLES_MAGIC):
        raise InputError(_surfaces.MESH_FOR_OVERLAY)
    if not start.startswith(_surfaces.CURVATURE_MAGIC):
        return None
    if len(start) < _CURVATURE_OFFSET:
        raise EOFError
    stored, _ = _shape((int.from_bytes(start[3:7], "big"),), np.dtype(">f4"))
    return Image(path, _surface(stored, _MGH), 1, np.dtype(">f4"), _CURVATURE_OFFSET)


def _header(path: str) -> Image:
    name = path.lower()
    if _surfaces.is_cifti(name):
        raise InputError(_surfaces.CIFTI)
    if name.endswith(".npy"):
        return _npy_header(path)
    if name.endswith(_surfaces.GIFTI):
        return _gifti_header(path)
    if not name.endswith(_OTHERS):
        return _freesurfer_header(path) or _nibabel_header(path)
    if not name.endswith((".nii", ".mgh")):
        return _nibabel_header(path)
    # Parsing a header takes longer than reading a small image, and a study's headers are often the same.
    with Path(path).open("rb", buffering=0) as handle:
        start = handle.read(540)
    if name.endswith(".mgh"):
        key = start[:284] if start[16:20] == b"\0\0\0\1" else path.encode() + start  # a series ends in its TR
    else:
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
        if not image.decode:
            image._check_length()
    return image
