"""`ovb segment`."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ovb.base._errors import InputError

if TYPE_CHECKING:
    import SimpleITK as sitk

_NIFTI = (".nii", ".nii.gz")


def _parse_label_map(text: str) -> str | dict[int, int]:
    if ":" not in text:
        return text
    try:
        return {int(theirs): int(ours) for theirs, ours in (pair.split(":") for pair in text.split(","))}
    except ValueError:
        raise InputError(f"--label-map is a name, or pairs such as 1:1,2:3,3:2, not {text!r}") from None


def _write(labels: sitk.Image, source: Path, out: Path) -> None:
    """A NIfTI input lends its header, so that the two overlie each other however odd that header is."""
    import nibabel
    import SimpleITK as sitk

    from ovb.base._atomic import atomic_path
    from ovb.knee._scans import write_scan

    if not (source.is_file() and source.name.lower().endswith(_NIFTI)):
        write_scan(labels, out)
        return
    scan: Any = nibabel.load(source)
    file = type(scan)(sitk.GetArrayFromImage(labels).T.reshape(scan.shape), None, scan.header, dtype="uint8")
    file.header.extensions.clear()
    file.header.set_intent("label")
    file.header["cal_min"], file.header["cal_max"], file.header["descrip"] = (
        0,
        3,
        b"1 femur, 2 tibia, 3 cartilage",
    )
    with atomic_path(out) as scratch:
        file.to_filename(scratch)


def segment(
    image: Annotated[
        Path,
        typer.Argument(
            metavar="IMAGE", help="A sagittal DESS scan or slice: NIfTI, or a DICOM file, folder or .tar.gz."
        ),
    ],
    out: Annotated[Path, typer.Option("--out", metavar="LABELS.nii.gz", help="Where to write the labels.")],
    seeds: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Voxels marked 1 femur, 2 tibia, 3 cartilage or 4 other."),
    ] = None,
    mask: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Convert this ready mask instead of segmenting.")
    ] = None,
    label_map: Annotated[
        str | None,
        typer.Option(
            metavar="MAP", help="The mask's labels: oai-zib, oaizib-cm, ovb, or pairs such as 1:1,2:3,3:2."
        ),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only errors.")] = False,
) -> None:
    """Label a knee's femur (1), tibia (2) and their cartilage (3), in the image's own space."""
    if not out.name.endswith(_NIFTI) or out.is_dir():
        raise InputError(f"{out}: --out must name a .nii or .nii.gz file")
    if any(path and path.resolve() == out.resolve() for path in (image, seeds, mask)):
        raise InputError(f"{out}: --out would overwrite an input")
    if seeds and mask:
        raise InputError("give --seeds or --mask, not both")
    if (mask is None) != (label_map is None):
        raise InputError("--mask and --label-map go together, since sources number the tissues differently")
    if missing := [name for name in ("SimpleITK", "pydicom") if find_spec(name) is None]:
        raise InputError(
            f"ovb segment needs {' and '.join(missing)}: in a clone of ovb, run pip install '.[knee]'"
        )

    import numpy as np
    import SimpleITK as sitk

    from ovb.knee._masks import read_mask
    from ovb.knee._scans import read_scan
    from ovb.knee.segmentation import _segment
    from ovb.knee.segmentation._seeds import read_seeds

    scan = read_scan(image)
    if mask and label_map is not None:
        labels = read_mask(mask, scan, _parse_label_map(label_map))
    else:
        marked = read_seeds(seeds, scan) if seeds else None
        try:
            labels = _segment.segment(scan, marked)
        except InputError as error:
            raise InputError(f"{image}: {error}") from None
    _write(labels, image, out)
    if not quiet:
        values = sitk.GetArrayViewFromImage(labels)
        names = enumerate(("femur", "tibia", "cartilage"), 1)
        counts = ", ".join(f"{name} {np.count_nonzero(values == label):,}" for label, name in names)
        typer.echo(f"Wrote {out} (voxels: {counts}; score {_segment.score(scan, labels):.2f})")
