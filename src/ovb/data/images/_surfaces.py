"""Surface files, through nibabel: meshes, GIFTI overlays, and FreeSurfer's own files of values and labels.

MGH and NIfTI overlays are stored as volumes are, so `_images` reads them.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._surface import Mesh

GIFTI = (".gii", ".gii.gz")
CIFTI = (
    "a CIFTI file, which holds several structures at once. Take each out with Connectome Workbench, as in "
    "wb_command -cifti-separate FILE COLUMN -metric CORTEX_LEFT left.func.gii, and fit those with their mesh "
    "as --graph; wb_command -cifti-convert -to-text gives the values of parcels, for a table"
)
MESH_FOR_OVERLAY = "it is a mesh, not values on one; give the mesh as --graph, and list overlays here"
# FreeSurfer's files have no suffix of their own, and start with one of these.
CURVATURE_MAGIC = b"\xff\xff\xff"  # such as lh.thickness
TRIANGLES_MAGIC = b"\xff\xff\xfe"  # such as lh.pial

_CIFTI_NAME = re.compile(r"\.(d|p|s|pd|dp)(scalar|tseries|label|conn|series)\.nii(\.gz)?$", re.IGNORECASE)
_ARRAY_TAG = re.compile(rb"<DataArray\s([^>]*)>")
_ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*["']([^"']*)""")
_STRUCTURE = re.compile(rb"AnatomicalStructurePrimary\W*</Name>\s*<Value>(?:<!\[CDATA\[)?(\w+)")
_NO_REGION = re.compile(r"unknown|background|medial.?wall|\?+$|none$", re.IGNORECASE)
_SIDE = re.compile(r"(?<![A-Za-z])([lr])h(?![A-Za-z])|hemi-([LR])|\.([LR])\.")


def is_cifti(path: str | Path) -> bool:
    """By the name. `_images` also knows one by its header."""
    return bool(_CIFTI_NAME.search(str(path)))


def hemisphere(file: str, structure: str | None = None) -> str | None:
    """'left' or 'right', where the file's GIFTI structure, or else its name, says one of the two."""
    if structure and structure.endswith(("Left", "Right")):
        return "left" if structure.endswith("Left") else "right"
    sides = {"".join(groups).lower() for groups in _SIDE.findall(Path(file).name)}
    return {"l": "left", "r": "right"}[sides.pop()] if len(sides) == 1 else None


@contextmanager
def _decoding(what: str) -> Iterator[None]:
    """On a damaged file, nibabel's readers of surfaces raise whatever their parsing runs into."""
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        cause = "its XML is cut short or damaged" if isinstance(error, ExpatError) else error
        raise InputError(f"truncated, or not {what} ({cause})") from None


class GiftiHeader(NamedTuple):
    """What the tags of an overlay say."""

    vertices: int
    volumes: int
    dtype: np.dtype[Any]
    structure: str | None


def gifti_header(path: str) -> GiftiHeader:
    """Read the tags alone, to check a study before it is read. nibabel would decode every value."""
    from nibabel.nifti1 import data_type_codes
    from nibabel.openers import ImageOpener

    with ImageOpener(path) as handle:
        text = handle.read()
    arrays = [dict(_ATTRIBUTE.findall(tag.decode(errors="replace"))) for tag in _ARRAY_TAG.findall(text)]
    if not arrays or not text.rstrip().endswith(b"</GIFTI>"):
        raise InputError("truncated, or not a GIFTI file with values")
    intents = {array.get("Intent") for array in arrays}
    if intents & {"NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE"}:
        raise InputError(MESH_FOR_OVERLAY)
    if "NIFTI_INTENT_NODE_INDEX" in intents:
        raise InputError("it has values for listed vertices only; save it with a value for every vertex")
    with _decoding("a GIFTI overlay"):
        lengths = {int(array["Dim0"]) for array in arrays}
        widths = [int(array["Dim1"]) if int(array["Dimensionality"]) > 1 else 1 for array in arrays]
        types: list[Any] = [data_type_codes.dtype[array["DataType"]] for array in arrays]
    if len(lengths) > 1:
        raise InputError(f"its arrays have from {min(lengths):,} to {max(lengths):,} vertices")
    named = _STRUCTURE.search(text)
    return GiftiHeader(
        lengths.pop(), sum(widths), np.result_type(*types), named[1].decode() if named else None
    )


def gifti_values(path: str) -> Array:
    """(volumes, vertices)"""
    from nibabel.gifti import GiftiImage

    with _decoding("a GIFTI overlay"):
        arrays: list[Any] = [each.data for each in GiftiImage.from_filename(path).darrays]
        return np.concatenate([each.reshape(len(each), -1).T for each in arrays])


def _annotation(path: str) -> tuple[Array, dict[int, str]]:
    """Each vertex's entry in the colour table, and the entries' names.

    Entry 0 is FreeSurfer's "unknown", and so outside. Where it is a region, it is numbered last.
    """
    from nibabel.freesurfer import read_annot

    with _decoding("a FreeSurfer annotation"):
        entries, _, stored_names = read_annot(path)
    names = dict(enumerate(bytes(name).decode(errors="replace") for name in stored_names))
    if names and not _NO_REGION.search(names[0]):
        entries = np.where(entries == 0, len(names), entries)
        names[len(names)] = names[0]
    return np.maximum(entries, 0).astype(np.int32), names


def annotation_values(path: str) -> Array:
    """(1, vertices) labels, with 0 for a vertex that has none."""
    return _annotation(path)[0][None]


def label_values(path: str) -> Array:
    """(1, last vertex + 1): 1 at the vertices that a file such as lh.cortex.label lists."""
    from nibabel.freesurfer import read_label

    with _decoding("a FreeSurfer label"):
        vertices = np.atleast_1d(read_label(path))
        return np.minimum(np.bincount(vertices, minlength=1), 1).astype(np.uint8)[None]


def label_names(path: str) -> dict[int, str]:
    """The regions' names, where a file of labels has them."""
    from nibabel.gifti import GiftiImage

    if path.lower().endswith(GIFTI):
        return GiftiImage.from_filename(path).labeltable.get_labels_as_dict()
    return _annotation(path)[1] if path.lower().endswith(".annot") else {}


def is_mesh(path: Path) -> bool:
    """Whether --graph names a mesh, and not a GAL file."""
    if is_cifti(path):
        raise InputError(f"{path}: {CIFTI}")
    if path.name.lower().endswith(GIFTI):
        return True
    try:
        with path.open("rb") as handle:
            start = handle.read(3)
    except OSError:  # the reader of GAL files says why
        return False
    if start == CURVATURE_MAGIC or path.name.lower().endswith((".mgh", ".mgz", ".nii", ".nii.gz", ".annot")):
        raise InputError(f"{path}: it holds values, not a mesh; give --graph a file such as lh.pial")
    return start == TRIANGLES_MAGIC


def _geometry(path: Path) -> tuple[Array, Array]:
    from nibabel.freesurfer import read_geometry
    from nibabel.gifti import GiftiImage

    if not path.name.lower().endswith(GIFTI):
        return read_geometry(path)[:2]
    image = GiftiImage.from_filename(path)
    points, triangles = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if len(points) != 1 or len(triangles) != 1:
        raise InputError("it is no mesh, which has vertices and triangles; give a file such as *.surf.gii")
    return points[0].data, triangles[0].data


def read_mesh(path: Path) -> Mesh:
    """A GIFTI or FreeSurfer mesh."""
    try:
        with _decoding("a mesh"):
            points, triangles = _geometry(path)
        if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or not triangles.size:
            raise InputError("a mesh needs three coordinates for each vertex, and triangles")
        if triangles.min() < 0 or triangles.max() >= len(points):
            raise InputError(f"its triangles must number its {len(points):,} vertices from 0")
        if not np.isfinite(points).all():
            raise InputError("its coordinates are not finite")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    return Mesh(np.ascontiguousarray(points, np.float32), np.ascontiguousarray(triangles, np.int32))
