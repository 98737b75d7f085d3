"""The batches' results, gathered into an ordinary manifest and an account of everyone else."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError
from ovb.data.tables._writing import write_table
from ovb.knee._checks import Verdict, judge
from ovb.knee._quality_page import write_quality_page
from ovb.knee._records import (
    BATCH_FILE,
    COMPARTMENTS,
    NO_OA,
    OA,
    PERSON,
    PLATES,
    Batch,
    Exclusion,
    Selection,
    Unused,
)
from ovb.knee._settings import KneeSettings

COHORT_FORMAT = 1


def _relative(verdict: Verdict, file: str, out: Path) -> str:
    return file and Path(os.path.relpath(verdict.folder / file, out)).as_posix()


def _write_used(verdicts: list[Verdict], settings: KneeSettings, out: Path) -> None:
    manifest, medians = [], []
    for verdict in verdicts:
        for used in verdict.used:
            files = {"image": used.image, "labels": verdict.knee.labels}
            files = {name: _relative(verdict, file, out) for name, file in files.items()}
            manifest.append(used.scan.model_dump() | files | {"time": used.scan.visit})
            medians.append(used.scan.model_dump() | used.medians)
    person = [PERSON] * (settings.cohort.side == "both")
    columns = ["subject", "time", "image", "labels", "group", *person]
    write_table(pd.DataFrame(manifest, columns=columns), out / "manifest.csv")
    plates = list(PLATES) * settings.preprocess.plates
    columns = ["subject", "visit", "group", "side", *COMPARTMENTS, *plates, *person]
    write_table(pd.DataFrame(medians, columns=columns), out / "medians.csv", digits=7)


def _write_series(selection: Selection, verdicts: list[Verdict], path: Path) -> None:
    """Every DESS series that was found or promised, with the reason if it is not used."""
    series: list[tuple[Unused, str, float | None]] = [(one, "", None) for one in selection.unused]
    for verdict in verdicts:
        reasons = {row.visit: row.reason for row in verdict.excluded}
        for one in verdict.knee.visits:
            reason = reasons.get(one.scan.visit) or reasons.get(None, "")
            series.append((one.scan.unused(reason), _relative(verdict, one.labels, path.parent), one.quality))
    series.sort(key=lambda item: (item[0].subject, item[0].visit or 0, item[0].place))
    rows = [
        (one.subject, one.visit, one.side, one.place, not one.reason, one.reason, labels, score)
        for one, labels, score in series
    ]
    table = pd.DataFrame(
        rows, columns=["subject", "visit", "side", "series", "used", "reason", "labels", "score"]
    )
    write_table(table.astype({"visit": "Int64"}), path, digits=3)


def _counts(verdicts: list[Verdict], excluded: list[Exclusion]) -> dict[str, int]:
    """Of subjects, and then of scans."""
    gone = [row for row in excluded if row.visit is None and row.subject]
    scans = [scan for verdict in verdicts for scan in verdict.knee.visits]
    return {
        "analysed": sum(bool(verdict.used) for verdict in verdicts),
        "not_sampled": len({row.subject for row in gone if not row.in_sample}),
        "excluded": len({row.subject for row in gone if row.in_sample}),
        "excluded_after_processing": sum(not verdict.used for verdict in verdicts),
        "scans_processed": len(scans),
        "scans_used": sum(len(verdict.used) for verdict in verdicts),
        "scans_failed": sum(bool(scan.error) for scan in scans),
        "scans_flagged": sum(bool(flags) for verdict in verdicts for flags in verdict.flags.values()),
    }


def collect(
    selection: Selection, batches: Iterable[Path], settings: KneeSettings, out: Path
) -> dict[str, Any]:
    """Write manifest.csv, medians.csv, excluded.csv, series.csv, cohort.json and qc.html, come what may."""
    verdicts = []
    for folder in batches:
        batch = Batch.load(folder / BATCH_FILE)
        verdicts += [
            judge(knee, folder / batch.store, selection.visits, settings.cohort.complete, settings.checking)
            for knee in batch.knees
        ]
    verdicts.sort(key=lambda verdict: verdict.knee.subject)
    excluded = selection.excluded + [row for verdict in verdicts for row in verdict.excluded]
    excluded.sort(key=lambda row: (row.subject, row.visit is None, row.visit))
    known = {row.subject for row in excluded}.union(*(verdict.knee.names for verdict in verdicts))
    for key in ("keep", "exclude"):
        if unknown := set(getattr(settings.checks, key)) - known:
            raise InputError(f"knee.checks.{key}: there is no subject {min(unknown)!r}")
    counts = _counts(verdicts, excluded)
    groups = Counter(verdict.knee.group for verdict in verdicts if verdict.used)
    cohort = {
        "format": COHORT_FORMAT,
        "synthetic": settings.is_synthetic,
        "subjects": groups.total(),
        "groups": {name: groups[name] for name in (OA, NO_OA)},
        "left_out": counts["excluded"] + counts["not_sampled"],
        "counts": counts,
        "people": len({used.scan.person or used.scan.subject for one in verdicts for used in one.used}),
        "plates": settings.preprocess.plates,
        "visits": selection.visits,
        "scale": settings.preprocess.scale,
        "notes": selection.notes
        + [
            f"Subject {scan.subject}, month {scan.visit}: {scan.note}."
            for scan in selection.scans
            if scan.note
        ],
    }
    _write_used(verdicts, settings, out)
    _write_series(selection, verdicts, out / "series.csv")
    rows = [
        [row.subject, "all" if row.visit is None else row.visit, row.stage, row.reason, row.in_sample]
        for row in excluded
    ]
    columns = ["subject", "visit", "stage", "reason", "in_sample"]
    write_table(pd.DataFrame(rows, columns=columns), out / "excluded.csv")
    with atomic_path(out / "cohort.json") as scratch:
        scratch.write_text(json.dumps(cohort, indent=2) + "\n", encoding="utf-8")
    write_quality_page(verdicts, excluded, cohort, out / "qc.html")
    return cohort
