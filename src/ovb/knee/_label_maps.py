"""What other tools call the tissues: numbers within one file, or the names of a file for each tissue.

Tools give the same numbers different meanings, so a map is never guessed.
"""

import glob
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from ovb.base._errors import InputError
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA, TIBIAL_CARTILAGE

LabelMap = Mapping[int, int] | Mapping[str, int]

TISSUE = "{tissue}"  # in a mask's path, stands for each tissue's name
_IMAGE = re.compile(r"(.+?)\.(nii|nii\.gz|nrrd|nhdr|mha|mhd|hdr)", re.IGNORECASE)
_FEMORAL, _TIBIAL = CARTILAGE, TIBIAL_CARTILAGE

# 0 drops a tissue that the study has no label for: the patella, its cartilage and the menisci.
PRESETS: dict[str, LabelMap] = {
    "ovb": {1: FEMUR, 2: TIBIA, 3: CARTILAGE},
    "ovb-plates": {1: FEMUR, 2: TIBIA, 3: _FEMORAL, 4: _TIBIAL},
    "oai-zib": {1: FEMUR, 2: _FEMORAL, 3: TIBIA, 4: _TIBIAL},
    "oaizib-cm": {1: FEMUR, 2: _FEMORAL, 3: TIBIA, 4: _TIBIAL, 5: _TIBIAL},
    "gatti": {1: 0, 2: _FEMORAL, 3: _TIBIAL, 4: _TIBIAL, 5: 0, 6: 0, 7: FEMUR, 8: TIBIA, 9: 0},
    "kneepipeline": {1: FEMUR, 2: TIBIA, 3: 0, 4: _FEMORAL, 5: _TIBIAL, 6: _TIBIAL, 7: 0, 8: 0, 9: 0}
    | dict.fromkeys(range(11, 16), _FEMORAL),
    "dosma": {"fc": _FEMORAL, "tc": _TIBIAL},
    "oai-analysis": {"FC_probmap": _FEMORAL, "TC_probmap": _TIBIAL},
}


def resolved(label_map: str | LabelMap) -> LabelMap:
    """A preset's pairs, or a user's own after a check."""
    if isinstance(label_map, str):
        if label_map.lower() not in PRESETS:
            raise InputError(f"unknown label map {label_map!r}; the built-in ones are {', '.join(PRESETS)}")
        return PRESETS[label_map.lower()]
    if len({type(theirs) for theirs in label_map}) != 1:
        raise InputError("a label map lists either the numbers in one file or the names of several files")
    for theirs, ours in label_map.items():
        if not 0 <= ours <= TIBIAL_CARTILAGE or (isinstance(theirs, int) and not 0 <= theirs < 2**16):
            raise InputError(
                "a label map gives 0 (none), 1 (femur), 2 (tibia), 3 (cartilage) or 4 (the tibia's"
                f" cartilage), not {theirs}: {ours}"
            )
    return label_map


def mask_files(mask: Path) -> list[Path]:
    """The files that a mask's path stands for: itself, those in its folder, or one for each tissue."""
    if TISSUE in str(mask):
        wildcard = glob.escape(str(mask)).replace(TISSUE, "*")
        return sorted(map(Path, glob.iglob(wildcard)))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    if mask.is_dir():
        return sorted(file for file in mask.rglob("*") if file.is_file() and file.name[0] != ".")
    return [mask] if mask.exists() else []


def _stem(name: str) -> str:
    match = _IMAGE.fullmatch(name)
    return (match[1] if match else name).lower()


def _files_of(tissue: str, mask: Path) -> list[Path]:
    """The images named after a tissue, or failing that, those whose name ends with it as a word."""
    if TISSUE in str(mask):
        return mask_files(Path(str(mask).replace(TISSUE, tissue)))
    images = [file for file in mask_files(mask) if _IMAGE.fullmatch(file.name)]
    ending = re.compile(rf".*[-_. ]{re.escape(_stem(tissue))}")
    named = [file for file in images if _stem(file.name) == _stem(tissue)]
    return named or [file for file in images if ending.fullmatch(_stem(file.name))]


def tissue_files(masks: Iterable[Path], tissues: Mapping[str, int]) -> dict[Path, int]:
    """Our label for each tissue's file. Files that are named one by one may be only some of the tissues."""
    masks = list(masks)
    found: dict[Path, int] = {}
    for tissue, label in tissues.items():
        files = [file for mask in masks for file in _files_of(tissue, mask)]
        if len(files) > 1:
            raise InputError(f"{files[0]} and {files[1]} are both named after the tissue {tissue!r}")
        if not files and not all(mask.is_file() for mask in masks):
            raise InputError(f"{masks[0]}: no image is named after the tissue {tissue!r} of the label map")
        found |= dict.fromkeys(files, label)
    for mask in masks:
        if mask.is_file() and mask not in found:
            raise InputError(
                f"{mask}: the label map takes a file for each tissue, and this is not named after one of"
                f" {', '.join(tissues)}"
            )
    return found
