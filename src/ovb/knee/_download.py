"""The DESS series in an OAI download, unpacked or as the NIMH Data Archive sends it."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path, PurePath

from ovb.base._errors import InputError
from ovb.knee._dicom import NoDicomError, is_archive, read_tags
from ovb.knee._packages import index_rows, is_index, is_zip, unzip_command, zip_members
from ovb.knee._records import Exclusion, Scan, Unused
from ovb.knee._settings import MONTHS

_DESS = re.compile(r"SAG[_ ]3D[_ ]DESS[_ ](LEFT|RIGHT)", re.IGNORECASE)
SERIES = re.compile(r"(?:.*/)?(\d{7})/(\d{8})/([^/.]+)")  # subject, date and barcode
DICOM_NAME = re.compile(r"[^.]+|[^.].*\.(dcm|ima|dicom|\d+)", re.IGNORECASE)
_OTHER_VISIT = "not at one of the study's visits"
_TAGS = (
    *("PatientID", "SeriesDescription", "StudyDescription", "ClinicalTrialTimePointID"),
    *("SeriesInstanceUID", "StudyDate", "SeriesTime", "AcquisitionTime", "SeriesNumber"),
)


@dataclass
class Download:
    scans: list[Scan] = field(default_factory=list)  # one for each subject, side and visit
    problems: list[Exclusion] = field(default_factory=list)
    subjects: set[str] = field(default_factory=set)  # also those with no DESS series
    unused: list[Unused] = field(default_factory=list)  # every other series that is or may be DESS
    notes: list[str] = field(default_factory=list)

    def lose(self, subject: str, visit: int | None, place: object, reason: str, side: str = "") -> None:
        """Record a series that the study might have used, but cannot."""
        self.problems.append(Exclusion(subject=subject, visit=visit, stage="find", reason=reason))
        self.unused.append(Unused(subject=subject, visit=visit, side=side, place=str(place), reason=reason))


def barcode(image: Path) -> str:
    match = SERIES.match(image.as_posix())
    return match[3] if match else image.name.partition(".")[0]


def _key(place: str) -> str:
    """What names a series wherever it is mentioned: subject/date/barcode. Empty outside the OAI's layout."""
    match = SERIES.match(place)
    return "/".join(match.groups()) if match else ""


def _walk(root: Path, download: Download) -> Iterator[tuple[Path, bool]]:
    """Indexes, packages, archives and folders, and whether each must hold DICOM if it is a series.

    Links are followed, each folder once.
    """

    def report(error: OSError) -> None:
        path = Path(error.filename)
        subject = _key(path.as_posix()).partition("/")[0]
        download.lose(subject, _visit_in_path(path, root), path, f"{path}: {error.strerror}")

    seen = set()
    for folder, children, names in os.walk(root, followlinks=True, onerror=report):
        if (real := os.path.realpath(folder)) in seen:
            children.clear()
            continue
        seen.add(real)
        here = Path(folder)
        children[:] = sorted(name for name in children if not name.startswith((".", "__MACOSX")))
        files = [here / name for name in sorted(names) if not name.startswith(".")]
        # A series' name on a file is a link to a folder that is gone.
        whole = [
            path
            for path in files
            if is_archive(path) or is_zip(path) or is_index(path) or SERIES.fullmatch(path.as_posix())
        ]
        yield from ((path, True) for path in whole)
        images = any(DICOM_NAME.fullmatch(path.name) for path in files if path not in whole)
        if SERIES.fullmatch(here.as_posix()) and (images or not (children or whole)):
            children.clear()  # whatever else it holds is no series of its own
            yield here, True
        elif images:
            yield here, not children


def _visit_in_path(path: PurePath, root: PurePath | None = None) -> int | None:
    for part in reversed(path.parts[max(len(root.parts) - 2, 0) if root else 0 :]):
        if match := re.fullmatch(r"(\d+)\.[A-Z]\.\d+", part, re.IGNORECASE):
            return MONTHS.get(int(match[1]))
        if match := re.fullmatch(r"(\d\d)m", part):
            return int(match[1])
    return None


def _read_indexes(
    indexes: list[Path], download: Download
) -> tuple[set[str], dict[str, tuple[Path, str, str]]]:
    """The keys of other sequences, which need not be opened; and each DESS series' index, place and side."""
    others, promised = set(), {}
    for path in indexes:
        try:
            for place, description in index_rows(path):
                if not ((key := _key(place)) and description):
                    continue
                if dess := _DESS.search(description):
                    promised[key] = path, place, dess[1].lower()
                elif "DESS" not in description.upper():
                    others.add(key)
        except InputError as error:
            download.notes.append(f"An index was passed over, so what it lists may be missing: {error}.")
    return others - promised.keys(), promised


def _zipped_series(package: Path) -> Iterator[tuple[str, int | None]]:
    """The key and visit of each series in a package: a folder, or an archive in the folder of its date."""
    base = f"{package.with_suffix('').as_posix()}/"
    for folder, names in groupby(zip_members(package), lambda name: name.rpartition("/")[0]):
        for place in [base + folder] if _key(base + folder) else (base + name for name in names):
            if key := _key(place):
                yield key, _visit_in_path(PurePath(place), package.parent.parent)


def _still_zipped(
    packages: list[Path], present: set[str], others: set[str], visits: Collection[int], download: Download
) -> dict[str, Path]:
    """The series that are only in a package. One of which nothing is unpacked stops the study."""
    zipped: dict[str, Path] = {}
    untouched = []
    for path in packages:
        try:
            wanted = {key for key, visit in _zipped_series(path) if visit is None or visit in visits} - others
        except (InputError, OSError) as error:
            download.lose("", None, path, str(error))
            continue
        absent = wanted - present
        if wanted and absent == wanted:
            untouched.append(path)
        elif absent:
            reason = f"{path}: {len(absent)} of its series are still zipped; run: {unzip_command(path)}"
            download.lose("", None, path, reason)
        elif not wanted:
            download.notes.append(
                f"{path} names no series of this study. If it holds any, run: {unzip_command(path)}"
            )
        zipped |= dict.fromkeys(absent, path)
    if untouched:
        commands = "".join(f"\n  {unzip_command(path)}" for path in untouched)
        raise InputError(f"some scans are still zipped. Move these packages away, or run:{commands}")
    return zipped


def _visit_in_tags(tags: dict[str, str]) -> int | None:
    if match := re.search(r"ENROLLMENT|(\d+) MONTH", tags["StudyDescription"].upper()):
        return int(match[1] or 0)
    match = re.fullmatch(r"V(\d\d)", tags["ClinicalTrialTimePointID"].upper())
    return MONTHS.get(int(match[1])) if match else None


def _latest(found: list[tuple[dict[str, str], Scan]], download: Download) -> Scan:
    def when(item: tuple[dict[str, str], Scan]) -> tuple[str, ...]:
        tags, scan = item
        time = (tags["SeriesTime"] or tags["AcquisitionTime"]).replace(":", "")
        # An archive goes before its unpacked copy, which may be incomplete with no sign of it.
        return tags["StudyDate"], time, tags["SeriesNumber"].zfill(12), barcode(scan.image), scan.image.suffix

    tags, scan = max(found, key=when)
    count = len({(barcode(other.image), other_tags["SeriesInstanceUID"]) for other_tags, other in found})
    if count > 1:
        scan.note = f"the latest of {count} scans was taken ({tags['StudyDate']}, {barcode(scan.image)})"
    download.unused += [
        other.unused(f"{scan.image} was taken, as the latest scan or copy")
        for _, other in found
        if other is not scan
    ]
    return scan


def _identify(path: Path, subject: str, visit: int | None, tags: dict[str, str]) -> tuple[str, int]:
    """The subject and visit of a series. Its header supplies what the folders do not."""
    if subject and tags["PatientID"] not in ("", subject):
        raise InputError(f"{path}: the header names another subject, {tags['PatientID']}")
    subject, visit = subject or tags["PatientID"], _visit_in_tags(tags) if visit is None else visit
    if visit is None or not subject:
        raise InputError(f"{path}: neither the folders nor the header give the subject and visit")
    return subject, visit


def find_scans(root: Path, visits: Collection[int]) -> Download:
    """Search `root` at any depth. Each candidate's own header decides what it is."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder of images")
    root, download = root.absolute(), Download()
    paths = dict(_walk(root, download))
    others, promised = _read_indexes(list(filter(is_index, paths)), download)
    series = {path: _key(path.as_posix()) for path in paths if not (is_index(path) or is_zip(path))}
    present = set(series.values())
    zipped = _still_zipped(list(filter(is_zip, paths)), present, others, visits, download)

    found = defaultdict(list)
    for path, key in series.items():
        subject, date, _ = (key or "//").split("/")
        visit = _visit_in_path(path, root)
        download.subjects.add(subject)
        if key in others:
            continue
        if visit is not None and visit not in visits:
            download.unused.append(Unused(subject=subject, visit=visit, place=str(path), reason=_OTHER_VISIT))
            continue
        try:
            tags = read_tags(path, _TAGS, nested=paths[path])
            if not (dess := _DESS.fullmatch(description := tags["SeriesDescription"])):
                if key in promised or "DESS" in description.upper():
                    raise InputError(f"{path}: the header says {description!r}, not SAG_3D_DESS and a side")
                continue
            subject, visit = _identify(path, subject, visit, tags)
        except (InputError, OSError) as error:
            if paths[path] or not isinstance(error, NoDicomError):
                download.lose(subject, visit, path, str(error))
            continue
        download.subjects.add(subject)
        scan = Scan(subject=subject, visit=visit, side=dess[1].lower(), image=path)
        if visit in visits:
            found[subject, scan.side, visit].append((tags | {"StudyDate": tags["StudyDate"] or date}, scan))
        else:
            download.unused.append(scan.unused(_OTHER_VISIT))
    download.scans = [_latest(found[key], download) for key in sorted(found)]

    for key in sorted(promised.keys() - present):
        index, place, side = promised[key]
        subject, visit = key.partition("/")[0], _visit_in_path(index.parent / place, root)
        if visit is None or visit in visits:
            where = f"is still zipped; run: {unzip_command(zipped[key])}" if key in zipped else "is missing"
            download.subjects.add(subject)
            download.lose(subject, visit, place, f"{place}: {index.name} lists it, but it {where}", side)
        else:
            download.unused.append(
                Unused(subject=subject, visit=visit, side=side, place=place, reason=_OTHER_VISIT)
            )
    download.subjects.discard("")
    if not download.scans:
        hints = [problem.reason for problem in download.problems[:1]] + download.notes[:1]
        raise InputError("; ".join([f"{root}: no SAG_3D_DESS series at months {sorted(visits)}", *hints]))
    return download
