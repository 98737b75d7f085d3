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
from ovb.knee._label_maps import mask_files
from ovb.knee._records import Exclusion, Scan, Selection, knee_name, visit_name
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
    person = scan.person or scan.subject
    fields = {
        "subject": person,
        "visit": str(scan.visit),
        "side": scan.side,
        "barcode": barcode(scan.image),
    }
    if "{subject}" in pattern and re.search(r"[/\\\0]|^\.\.?$", person):
        return None  # such a name is not a file's name
    path = Path(re.sub(rf"\{{({'|'.join(fields)})\}}", lambda match: fields[match[1]], pattern))
    path = path.expanduser().absolute() if pattern.startswith("~") else path.absolute()
    return path if mask_files(path) else None


def _names_knee(pattern: str | None) -> bool:
    return any(field in (pattern or "") for field in ("{side}", "{barcode}"))


def _attach_supplied(knees: Collection[list[Scan]], baseline: int, settings: KneeSettings) -> None:
    for key, name, pattern in (("masks", "mask", settings.masks), ("seeds", "seeds", settings.seeds)):
        matched = False
        for scans in knees:
            for scan in scans:
                if path := _supplied(pattern, scan, scan.visit == baseline):
                    matched = True
                    if scan.side == "left" and _OAI_ZIB.fullmatch(path.name) and not _names_knee(pattern):
                        unfit = f"{path.name} is not used, since OAI-ZIB's masks are of right knees"
                        scan.note = "; ".join(filter(None, (scan.note, unfit)))
                    elif scan.person and not (_names_knee(pattern) or _OAI_ZIB.fullmatch(path.name)):
                        raise InputError(
                            f"knee.{key}: with both knees, {pattern} needs {{side}} or {{barcode}}"
                        )
                    else:
                        setattr(scan, name, getattr(scan, name) or path)
        if pattern and not matched:
            raise InputError(f"knee.{key}: {pattern} names no file for any scan of the cohort")


def _sides(subject: str, scans: list[Scan], clinical: Clinical | None, settings: KneeSettings) -> list[str]:
    if settings.scans and len({scan.side for scan in scans}) == 1:
        return [scans[0].side]  # the list has already chosen
    if settings.cohort.side == "both":
        return ["right", "left"]
    if settings.cohort.side != "worse":
        return [settings.cohort.side]
    if clinical is None:
        raise InputError("knee.cohort.side: 'worse' needs the grades in knee.clinical")
    return [clinical.worse_side(subject)]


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
        paths = filter(None, (scan.image, scan.mask, scan.seeds))
        if absent := [path for path in paths if not (path.exists() or mask_files(path))]:
            download.lose(scan.subject, scan.visit, scan.image, f"{absent[0]}: no such file", scan.side)
        else:
            download.scans.append(scan)
    return download, visits, clinical


def _grouped(
    person: str,
    side: str,
    scans: list[Scan],
    visits: list[int],
    clinical: Clinical | None,
    cohort: CohortSettings,
) -> list[Scan] | str:
    """One knee's scans with their group, or the reason why it is left out."""
    scans = [scan for scan in scans if scan.side == side]
    attended = [scan.visit for scan in scans]
    if lacking := lacking_visits(attended, visits, cohort.complete):
        return f"no scan of the {side} knee at {lacking}"
    if not (scans[0].group or clinical):
        return "no group in the list of scans"
    try:
        group = scans[0].group or (clinical and clinical.group(person, side, attended, cohort))
    except UnknownStatus as error:
        return str(error)
    names = {"subject": knee_name(person, side), "person": person} if cohort.side == "both" else {}
    return [scan.model_copy(update={"group": group} | names) for scan in scans]


def select_cohort(settings: KneeSettings) -> Selection:
    """Choose each person's knee or knees, with their scans and groups, from headers and tables alone."""
    cohort = settings.cohort
    download, visits, clinical = _sources(settings)
    named = set(cohort.subjects) if isinstance(cohort.subjects, tuple) else None
    available = defaultdict(list)
    for scan in sorted(download.scans, key=lambda scan: scan.visit):
        available[scan.subject].append(scan)

    knees: dict[tuple[str, str], list[Scan]] = {}  # by person and side, as are the reasons
    reasons: dict[tuple[str, str], str] = {}
    passed_over: dict[str, str] = {}  # people for whom the settings do not ask
    for person in sorted(download.subjects | (named or set())):
        if named is not None and person not in named:
            passed_over[person] = "not among knee.cohort.subjects"
            continue
        for side in _sides(person, available[person], clinical, settings):
            found = _grouped(person, side, available[person], visits, clinical, cohort)
            if isinstance(found, str):
                reasons[person, side] = found
            else:
                knees[person, side] = found
    for person in _unsampled({person for person, _ in knees}, cohort):
        passed_over[person] = f"not in the random sample of {cohort.subjects}"
    knees = {key: scans for key, scans in knees.items() if key[0] not in passed_over}
    reasons = {key: reason for key, reason in reasons.items() if key[0] not in passed_over}
    if not knees:
        commonest = Counter([*reasons.values(), *passed_over.values()]).most_common(3)
        counted = "; ".join(f"{reason} ({count})" for reason, count in commonest)
        first = f". The first unusable scan: {download.problems[0].reason}" if download.problems else ""
        raise InputError(f"{settings.images or settings.scans}: every subject is left out: {counted}{first}")
    _attach_supplied(knees.values(), visits[0], settings)

    excluded = [
        row.model_copy(update={"in_sample": row.subject not in passed_over}) for row in download.problems
    ]
    excluded += [
        Exclusion(subject=knee_name(*key) if cohort.side == "both" else key[0], stage="select", reason=reason)
        for key, reason in reasons.items()
    ]
    excluded += [
        Exclusion(subject=person, stage="select", reason=reason, in_sample=False)
        for person, reason in passed_over.items()
    ]
    whole = passed_over | {person: reason for (person, _), reason in reasons.items()}
    unused = [
        scan.unused(
            reasons.get((scan.subject, scan.side)) or whole.get(scan.subject, "the other knee is analysed")
        )
        for scan in download.scans
        if (scan.subject, scan.side) not in knees
    ]
    return Selection(
        visits=visits,
        scans=[scan for scans in knees.values() for scan in scans],
        excluded=excluded,
        notes=(clinical.notes if clinical else []) + download.notes,
        unused=download.unused + unused,
    )
