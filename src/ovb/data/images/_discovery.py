"""A manifest from patterns of file names."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ovb.base._errors import InputError
from ovb.data._names import natural_key
from ovb.data.images._images import IMAGE_SUFFIXES
from ovb.data.tables._patterns import FilePattern, described
from ovb.data.tables._tables import TableFile
from ovb.data.tables._writing import write_table


def _companions(images: FilePattern, others: FilePattern, column: str) -> dict[tuple[str, ...], str]:
    """The mask or label image that goes with each image."""
    if unknown := [name for name in others.fields if name not in images.fields]:
        raise InputError(f"{others.text}: the images' pattern has no {{{unknown[0]}}}")
    found = {}
    for key, image in images.files.items():
        own = tuple(key[images.fields.index(name)] for name in others.fields)
        if own not in others.files:
            whose = described(dict(zip(others.fields, own, strict=True)))
            raise InputError(
                f"{others.text}: no file for {whose}, so {image} would have no {column}; "
                "add the file, or move the image away"
            )
        if others.files[own] == image:
            raise InputError(f"{image} matches the patterns of both the images and the {column}; narrow one")
        found[key] = others.files[own]
    return found


def _require_manifest(out: Path) -> None:
    """Only an earlier manifest is replaced, and not, for instance, participants.tsv."""
    try:
        TableFile(out, ("subject", "image"))
    except InputError:
        if out.stat().st_size:
            raise InputError(f"{out}: exists, and is not a manifest; choose another --out") from None


def write_manifest(pattern: str, out: Path, others: Mapping[str, str | None]) -> tuple[str, list[str]]:
    """Write a row for each image, with paths relative to `out`. Returns a summary, and warnings."""
    if "{subject}" not in pattern:
        raise InputError(
            f"{pattern}: mark the subject's name with {{subject}}, as in 'sub-{{subject}}/*.nii'"
        )
    if out.suffix.lower() not in (".csv", ".tsv"):
        raise InputError(f"{out}: a manifest is written as .csv or .tsv; choose such a name for --out")
    images = FilePattern(pattern)
    if odd := [file for file in images.files.values() if not file.lower().endswith(IMAGE_SUFFIXES)]:
        raise InputError(f"{pattern}: {odd[0]} is not an image; end the pattern with .nii.gz or the like")
    columns = {"image": images.files}
    columns |= {name: _companions(images, FilePattern(text), name) for name, text in others.items() if text}
    if out.exists():
        read = (file for files in columns.values() for file in files.values() if Path(file).exists())
        if any(map(out.samefile, read)):
            raise InputError(
                f"{out}: the manifest would overwrite a file that it lists; choose another --out"
            )
        _require_manifest(out)
    order = sorted(images.fields, key=lambda name: (name != "subject", name != "time"))
    keys = sorted(images.files, key=lambda key: [natural_key(key[images.fields.index(n)]) for n in order])
    frame = pd.DataFrame(keys, columns=images.fields)[order]
    visit = [name for name in ("subject", "time") if name in order]
    if (repeated := frame.duplicated(visit, keep=False)).any():
        first, second = (images.files[keys[row]] for row in frame.index[repeated][:2])
        raise InputError(
            f"{pattern}: {first} and {second} are of one {' and '.join(visit)}; "
            "mark the visit with {time}, or write out the part of the name that tells them apart"
        )
    folder = out.absolute().parent.resolve()
    for name, files in columns.items():
        # Only folders are resolved: the target of a linked file may have lost its suffix.
        paths = (Path(files[key]).parent.resolve() / Path(files[key]).name for key in keys)
        frame[name] = [Path(os.path.relpath(path, folder)).as_posix() for path in paths]
    write_table(frame, out)
    summary = f"Wrote {out}: {len(frame):,} images of {frame['subject'].nunique():,} subjects"
    if "time" in frame:
        times = sorted(set(frame["time"]), key=natural_key)
        summary += f", at the times {', '.join(times[:8])}{', ...' if len(times) > 8 else ''}"
    empty = images.unmatched_folders()
    notes = [f"{len(empty)} folder(s) hold no matching image: {', '.join(empty[:5])}"] if empty else []
    return summary, images.notes + notes
