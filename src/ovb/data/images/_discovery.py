"""A manifest from patterns of file names."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ovb.base._errors import InputError
from ovb.data._names import natural_key
from ovb.data.images._images import IMAGE_SUFFIXES
from ovb.data.tables._writing import write_table

_PARTS = re.compile(r"(\{[^{}/]*\}|\*\*/|\*|\?)")
_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*", "?": "[^/]"}


class _Pattern:
    """Attributes: `fields`, the names in braces, and `files`, the matches by their fields' values."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.fields: list[str] = []
        search, expression = "", ""
        for part in _PARTS.split(Path(text).expanduser().as_posix()):
            if part in _WILDCARDS:
                search, expression = search + part, expression + _WILDCARDS[part]
            elif _PARTS.fullmatch(part):
                name = part[1:-1]
                if not name.isidentifier() or name in ("image", "mask", "labels"):
                    raise InputError(f"{text}: {part} cannot name a column; write {{subject}} or {{time}}")
                search += "" if search.endswith("*") else "*"
                expression += f"(?P={name})" if name in self.fields else f"(?P<{name}>[^/]+?)"
                self.fields += [] if name in self.fields else [name]
            else:
                search, expression = search + glob.escape(part), expression + re.escape(part)
        self._search = search
        self.files: dict[tuple[str, ...], str] = {}
        # Links whose target is absent stay, so that the fit names them: DataLad leaves such links.
        for file in sorted(glob.glob(search, recursive=True)):  # noqa: PTH207
            match = re.fullmatch(expression, Path(file).as_posix())
            if match and not Path(file).is_dir():
                self._add(tuple(match[name] for name in self.fields), file)
        if not self.files:
            raise InputError(f"{text}: no file matches; {self._nearest()}")

    def _add(self, key: tuple[str, ...], file: str) -> None:
        if key in self.files:
            whose = f" for {self.described(key)}" if key else ""
            raise InputError(
                f"{self.text}: two files match{whose}, {self.files[key]} and {file}; "
                "write out the part of the name that tells them apart"
            )
        self.files[key] = file

    def described(self, key: tuple[str, ...]) -> str:
        return ", ".join(f"{name} {value!r}" for name, value in zip(self.fields, key, strict=True))

    def _nearest(self) -> str:
        """What the deepest folder that does match holds."""
        for parent in Path(self._search).parents:
            for folder in sorted(glob.glob(f"{parent}/", recursive=True)):  # noqa: PTH207
                names = sorted(entry.name for entry in Path(folder).iterdir() if entry.name[0] != ".")
                return f"the folder {folder} holds {', '.join(names[:5]) or 'nothing'}" + (
                    ", ..." if len(names) > 5 else ""
                )
        return "a pattern starts from the current folder"

    def unmatched_folders(self) -> list[str]:
        """Folders named by a field, as sub-07/ses-02 is, in which no file matches."""
        parts = Path(self.text).expanduser().parts[:-1]
        named = [depth for depth, part in enumerate(parts, 1) if "{" in part]
        if "**" in parts:
            return []
        used = {parent for file in self.files.values() for parent in Path(file).parents}
        found: list[Path] = []
        for depth in named:
            search = Path(*Path(self._search).parts[:depth])
            folders = map(Path, sorted(glob.glob(f"{search}/")))  # noqa: PTH207
            found += [
                folder for folder in folders if folder not in used and not set(folder.parents) & {*found}
            ]
        return list(map(str, found))


def _companions(images: _Pattern, others: _Pattern, column: str) -> dict[tuple[str, ...], str]:
    """The mask or label image that goes with each image."""
    if unknown := [name for name in others.fields if name not in images.fields]:
        raise InputError(f"{others.text}: the images' pattern has no {{{unknown[0]}}}")
    found = {}
    for key, image in images.files.items():
        own = tuple(key[images.fields.index(name)] for name in others.fields)
        if own not in others.files:
            raise InputError(
                f"{others.text}: no file for {others.described(own)}, so {image} would have no {column}; "
                "add the file, or move the image away"
            )
        if others.files[own] == image:
            raise InputError(f"{image} matches the patterns of both the images and the {column}; narrow one")
        found[key] = others.files[own]
    return found


def write_manifest(pattern: str, out: Path, others: Mapping[str, str | None]) -> tuple[str, list[str]]:
    """Write a row for each image, with paths relative to `out`. Returns a summary, and warnings."""
    if "{subject}" not in pattern:
        raise InputError(
            f"{pattern}: mark the subject's name with {{subject}}, as in 'sub-{{subject}}/*.nii'"
        )
    if out.suffix.lower() not in (".csv", ".tsv"):
        raise InputError(f"{out}: a manifest is written as .csv or .tsv; choose such a name for --out")
    images = _Pattern(pattern)
    if odd := [file for file in images.files.values() if not file.lower().endswith(IMAGE_SUFFIXES)]:
        raise InputError(f"{pattern}: {odd[0]} is not an image; end the pattern with .nii.gz or the like")
    columns = {"image": images.files}
    columns |= {name: _companions(images, _Pattern(text), name) for name, text in others.items() if text}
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
    return summary, notes
