"""Who enters the study, in which group, and why the others do not."""

from __future__ import annotations

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from ovb.base._errors import InputError
from ovb.knee._clinical import Clinical, UnknownStatus, read_clinical
from ovb.knee._download import Download, barcode, find_scans
from ovb.knee._records import Exclusion, Scan, Selection, visit_name
from ovb.knee._scan_list import read_scan_list
from ovb.knee._settings import PAPER_VISITS, CohortSettings, KneeSettings

_OAI_ZIB = re.compile(r"\d{7}\.segmentation_masks\..+")  # the names of its files


def lacking_visits(present: Collection[int], visits: Iterable[int], complete: bool) -> str:
    """The visits whose absence leaves a subject out, in words; empty if the subject can stay."""
    if present and not complete:
        return ""
    return ", ".join(visit_name(visit) for visit in visits if visit not in present)


def _supplied(pattern: str | None, scan: Scan, first: bool) -> Path | None:
    """The file that `pattern` names for a scan. One that names no visit is for the baseline only."""
    if not pattern or not (first or "{visit}" in pattern or "{barcode}" in pattern):
        return None
    fields = {
        "subject": scan.subject,
        "visit": str(scan.visit),
        "side": scan.side,
        "barcode": barcode(scan.image),
    }
    if "{subject}" in pattern and re.search(r"[/\\\0]|^\.\.?$", scan.subject):
        return None  # such a name is not a file's name
    path = Path(re.sub(rf"\{{({'|'.join(fields)})\}}", lambda match: fields[match[1]], pattern))
    path = path.expanduser().absolute() if pattern.startswith("~") else path.absolute()
    return path if path.is_file() else None


def _names_knee(pattern: str | None) -> bool:
    return any(field in (pattern or "") for field in ("{side}", "{barcode}"))


def _attach_supplied(knees: dict[str, list[Scan]], baseline: int, settings: KneeSettings) -> None:
    for key, name, pattern in (("masks", "mask", settings.masks), ("seeds", "seeds", settings.seeds)):
        matched = False
        for scans in knees.values():
            for scan in scans:
                if path := _supplied(pattern, scan, scan.visit == baseline):
                    matched = True
                    if scan.side == "left" and _OAI_ZIB.fullmatch(path.name) and not _names_knee(pattern):
                        unfit = f"{path.name} is not used, since OAI-ZIB's masks are of right knees"
                        scan.note = "; ".join(filter(None, (scan.note, unfit)))
                    else:
                        setattr(scan, name, getattr(scan, name) or path)
        if pattern and not matched:
            raise InputError(f"knee.{key}: {pattern} names no file for any scan of the cohort")


def _side(subject: str, scans: list[Scan], clinical: Clinical | None, settings: KneeSettings) -> str:
    if settings.scans and len({scan.side for scan in scans}) == 1:
        return scans[0].side  # the list has already chosen
    if settings.cohort.side != "worse":
        return settings.cohort.side
    if clinical is None:
        raise InputError("knee.cohort.side: 'worse' needs the grades in knee.clinical")
    return clinical.worse_side(subject)


def _unsampled(subjects: Collection[str], settings: CohortSettings) -> list[str]:
    """Subjects are ranked by a hash, so a larger sample contains a smaller one."""
    if not isinstance(settings.subjects, int):
        return []
    ranked = sorted(subjects, key=lambda name: hashlib.sha256(f"{settings.seed} {name}".encode()).digest())
    return ranked[settings.subjects :]


def _sources(settings: KneeSettings) -> tuple[Download, list[int], Clinical | None]:
    cohort = settings.cohort
    listed = read_scan_list(settings.scans, cohort) if settings.scans else []
    visits = list(cohort.visits or sorted({scan.visit for scan in listed}) or PAPER_VISITS)
    # The tables come before the search for images, which is the slow part.
    clinical = read_clinical(settings.clinical, visits, cohort) if settings.clinical else None
    if settings.images:
        return find_scans(settings.images, visits), visits, clinical
    if clinical is None and not any(scan.group for scan in listed):
        raise InputError(f"{settings.scans}: no OA status; add a column 'group', or set knee.clinical")
    download = Download(subjects={scan.subject for scan in listed})
    for scan in (scan for scan in listed if scan.visit in visits):
        if absent := [path for path in (scan.image, scan.mask, scan.seeds) if path and not path.exists()]:
            download.lose(scan.subject, scan.visit, scan.image, f"{absent[0]}: no such file", scan.side)
        else:
            download.scans.append(scan)
    return download, visits, clinical


def select_cohort(settings: KneeSettings) -> Selection:
    """Choose one knee of each subject, with its scans and group, from headers and tables alone."""
    cohort = settings.cohort
    download, visits, clinical = _sources(settings)
    named = set(cohort.subjects) if isinstance(cohort.subjects, tuple) else None
    available = defaultdict(list)
    for scan in sorted(download.scans, key=lambda scan: scan.visit):
        available[scan.subject].append(scan)
    knees, reasons = {}, {}
    for subject in sorted(download.subjects | (named or set())):
        side = _side(subject, available[subject], clinical, settings)
        scans = [scan for scan in available[subject] if scan.side == side]
        attended = [scan.visit for scan in scans]
        if named is not None and subject not in named:
            reasons[subject] = "not among knee.cohort.subjects"
        elif lacking := lacking_visits(attended, visits, cohort.complete):
            reasons[subject] = f"no scan of the {side} knee at {lacking}"
        elif not (scans[0].group or clinical):
            reasons[subject] = "no group in the list of scans"
        else:
            try:
                group = scans[0].group or (clinical and clinical.group(subject, side, attended, cohort))
                knees[subject] = [scan.model_copy(update={"group": group}) for scan in scans]
            except UnknownStatus as error:
                reasons[subject] = str(error)
    for subject in _unsampled(knees, cohort):
        del knees[subject]
        reasons[subject] = f"not in the random sample of {cohort.subjects}"
    if not knees:
        counted = "; ".join(
            f"{reason} ({count})" for reason, count in Counter(reasons.values()).most_common(3)
        )
        first = f". The first unusable scan: {download.problems[0].reason}" if download.problems else ""
        raise InputError(f"{settings.images or settings.scans}: every subject is left out: {counted}{first}")
    _attach_supplied(knees, visits[0], settings)
    left_out = [
        Exclusion(subject=subject, stage="select", reason=reason) for subject, reason in reasons.items()
    ]
    unused = [
        scan.unused(reasons.get(scan.subject, "the other knee is analysed"))
        for scan in download.scans
        if scan.subject not in knees or scan.side != knees[scan.subject][0].side
    ]
    return Selection(
        visits=visits,
        scans=[scan for scans in knees.values() for scan in scans],
        excluded=download.problems + left_out,
        notes=(clinical.notes if clinical else []) + download.notes,
        unused=download.unused + unused,
    )
