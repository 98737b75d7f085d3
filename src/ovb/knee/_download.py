"""The DESS series in an OAI download, unpacked or as the NIMH Data Archive sends it."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ovb._errors import InputError
from ovb.data._tables import read_table
from ovb.knee._dicom import is_archive, read_tags
from ovb.knee._records import Exclusion, Scan
from ovb.knee._settings import MONTHS

_DESS = re.compile(r"SAG[_ ]3D[_ ]DESS[_ ](LEFT|RIGHT)", re.IGNORECASE)
SERIES = re.compile(r"(?:.*/)?(\d{7})/(\d{8})/([^/.]+)")  # subject, date and barcode
DICOM_NAME = re.compile(r"[^.]+|[^.].*\.(dcm|ima|dicom|\d+)", re.IGNORECASE)
_INDEXES = {
    "contents.csv": ("Folder", "SeriesDescription"),
    "image03.txt": ("image_file", "image_description"),
}
_TAGS = (
    *("PatientID", "SeriesDescription", "StudyDescription", "ClinicalTrialTimePointID"),
    *("SeriesInstanceUID", "StudyDate", "SeriesTime", "AcquisitionTime", "SeriesNumber"),
)


@dataclass
class Download:
    scans: list[Scan] = field(default_factory=list)  # one for each subject, side and visit
    problems: list[Exclusion] = field(default_factory=list)
    subjects: set[str] = field(default_factory=set)  # also those with no DESS series


def barcode(image: Path) -> str:
    match = SERIES.match(image.as_posix())
    return match[3] if match else image.name.partition(".")[0]


def _walk(root: Path, problems: list[Exclusion]) -> Iterator[Path]:
    """Index files, archives, and folders that may hold DICOM. Links are followed, each folder once."""

    def report(error: OSError) -> None:
        problems.append(Exclusion(subject="", stage="find", reason=f"{error.filename}: {error.strerror}"))

    seen = set()
    for folder, children, names in os.walk(root, followlinks=True, onerror=report):
        if (real := os.path.realpath(folder)) in seen:
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(name for name in children if not name.startswith((".", "__MACOSX")))
        files = [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
        yield from (path for path in files if is_archive(path) or path.name.lower() in _INDEXES)
        if not children and any(DICOM_NAME.fullmatch(name) for name in names):
            yield Path(folder)


def _other_series(indexes: list[Path]) -> set[tuple[str, ...]]:
    """The series that an index lists as something else. They need not be opened; all others are."""
    others = set()
    for path in indexes:
        names = _INDEXES[path.name.lower()]
        with suppress(InputError):  # without its index, a download is only slower to search
            for folder, description in read_table(path, names)[list(names)].itertuples(index=False):
                match = SERIES.match(folder.replace("\\", "/"))
                if match and description and "DESS" not in description.upper():
                    others.add(match.groups())
    return others


def _visit_in_path(path: Path, root: Path) -> int | None:
    for part in reversed(path.parts[max(len(root.parts) - 2, 0) :]):
        if match := re.fullmatch(r"(\d+)\.[A-Z]\.\d+", part, re.IGNORECASE):
            return MONTHS.get(int(match[1]))
        if match := re.fullmatch(r"(\d\d)m", part):
            return int(match[1])
    return None


def _visit_in_tags(tags: dict[str, str]) -> int | None:
    if match := re.search(r"ENROLLMENT|(\d+) MONTH", tags["StudyDescription"].upper()):
        return int(match[1] or 0)
    match = re.fullmatch(r"V(\d\d)", tags["ClinicalTrialTimePointID"].upper())
    return MONTHS.get(int(match[1])) if match else None


def _latest(found: list[tuple[dict[str, str], Scan]]) -> Scan:
    def when(item: tuple[dict[str, str], Scan]) -> tuple[str, ...]:
        tags, scan = item
        time = (tags["SeriesTime"] or tags["AcquisitionTime"]).replace(":", "")
        # An archive goes before its unpacked copy, which may be incomplete with no sign of it.
        return tags["StudyDate"], time, tags["SeriesNumber"].zfill(12), barcode(scan.image), scan.image.suffix

    tags, scan = max(found, key=when)
    count = len({(barcode(other.image), other_tags["SeriesInstanceUID"]) for other_tags, other in found})
    if count > 1:
        scan.note = f"the latest of {count} scans was taken ({tags['StudyDate']}, {barcode(scan.image)})"
    return scan


def find_scans(root: Path, visits: Collection[int]) -> Download:
    """Search `root` at any depth. Each candidate's own header decides what it is."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder of images")
    root, download = root.absolute(), Download()
    paths = list(_walk(root, download.problems))
    others = _other_series([path for path in paths if path.name.lower() in _INDEXES])
    found = defaultdict(list)
    for path in (path for path in paths if path.name.lower() not in _INDEXES):
        place, visit = SERIES.match(path.as_posix()), _visit_in_path(path, root)
        subject = place[1] if place else ""
        download.subjects.add(subject)
        if (place and place.groups() in others) or (visit is not None and visit not in visits):
            continue
        try:
            tags = read_tags(path, _TAGS)
            if not (dess := _DESS.fullmatch(tags["SeriesDescription"])):
                continue
            if subject and tags["PatientID"] not in ("", subject):
                raise InputError(f"{path}: the header names another subject, {tags['PatientID']}")
            subject = subject or tags["PatientID"]
            visit = _visit_in_tags(tags) if visit is None else visit
            if visit is None or not subject:
                raise InputError(f"{path}: neither the folders nor the header give the subject and visit")
        except (InputError, OSError) as error:
            download.problems.append(Exclusion(subject=subject, visit=visit, stage="find", reason=str(error)))
            continue
        download.subjects.add(subject)
        if visit in visits:
            tags["StudyDate"] = tags["StudyDate"] or (place[2] if place else "")
            scan = Scan(subject=subject, visit=visit, side=dess[1].lower(), image=path)
            found[subject, scan.side, visit].append((tags, scan))
    download.scans = [_latest(found[key]) for key in sorted(found)]
    download.subjects.discard("")
    if not download.scans:
        first = f"; {download.problems[0].reason}" if download.problems else ""
        raise InputError(f"{root}: no SAG_3D_DESS series at months {sorted(visits)}{first}")
    return download
