"""`ovb segment`."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ovb.base._errors import InputError
from ovb.base._inputs import among
from ovb.knee._label_maps import PRESETS, mask_files

if TYPE_CHECKING:
    import SimpleITK as sitk

_NIFTI = (".nii", ".nii.gz")


def _parse_label_map(text: str) -> str | dict[Any, int]:
    if ":" not in text:
        return text
    try:
        pairs = [
            (theirs.strip(), int(ours)) for theirs, ours in (pair.split(":") for pair in text.split(","))
        ]
    except ValueError:
        raise InputError(
            f"--label-map is a name, or pairs such as 1:1,2:3,3:2 or fc:3,tc:4, not {text!r}"
        ) from None
    return {int(theirs) if theirs.isdecimal() else theirs: ours for theirs, ours in pairs}


def _write(labels: sitk.Image, source: Path, out: Path, names: list[str]) -> None:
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
    file.header["cal_min"] = 0
    file.header["cal_max"] = len(names)
    file.header["descrip"] = ", ".join(f"{label} {name}" for label, name in enumerate(names, 1)).encode()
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
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Convert this ready mask instead of segmenting. For a file of each tissue, repeat it or give"
            " their folder.",
        ),
    ] = None,
    label_map: Annotated[
        str | None,
        typer.Option(
            metavar="MAP",
            help=f"The mask's labels: {', '.join(PRESETS)}, or pairs such as 1:1,2:3,3:2 or fc:3,tc:4.",
        ),
    ] = None,
    add_bones: Annotated[
        bool, typer.Option("--add-bones", help="Segment the bones that the mask lacks.")
    ] = False,
    plates: Annotated[
        bool, typer.Option("--plates", help="Label the femur's cartilage 3 and the tibia's 4.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only errors.")] = False,
) -> None:
    """Label a knee's femur (1), tibia (2) and their cartilage (3), in the image's own space."""
    if not out.name.endswith(_NIFTI) or out.is_dir():
        raise InputError(f"{out}: --out must name a .nii or .nii.gz file")
    masks = mask or []
    # Within a scan's folder only DICOM is read, so earlier labels there may be replaced.
    inputs = [image, *filter(None, [seeds]), *(file for one in masks for file in mask_files(one))]
    if among(inputs, [out]):
        raise InputError(f"{out}: --out would overwrite an input")
    if seeds and masks and not add_bones:
        raise InputError("give --seeds or --mask, not both")
    if bool(masks) != (label_map is not None):
        raise InputError("--mask and --label-map go together, since sources number the tissues differently")
    if missing := [name for name in ("SimpleITK", "pydicom") if find_spec(name) is None]:
        raise InputError(
            f"ovb segment needs {' and '.join(missing)}: in a clone of ovb, run pip install '.[knee]'"
        )

    import numpy as np
    import SimpleITK as sitk

    from ovb.knee._labelling import label_scan
    from ovb.knee._scans import read_scan

    labels, score = label_scan(
        read_scan(image),
        image,
        masks=masks,
        label_map=_parse_label_map(label_map or ""),
        seeds=seeds,
        add_bones=add_bones,
        plates=plates,
    )
    names = ["femur", "tibia", *(["femoral cartilage", "tibial cartilage"] if plates else ["cartilage"])]
    _write(labels, image, out, names)
    if not quiet:
        values = sitk.GetArrayViewFromImage(labels)
        counts = (f"{name} {np.count_nonzero(values == label):,}" for label, name in enumerate(names, 1))
        typer.echo(f"Wrote {out} (voxels: {', '.join(counts)}; score {score:.2f})")
