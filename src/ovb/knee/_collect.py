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
from ovb.knee._records import BATCH_FILE, COMPARTMENTS, NO_OA, OA, Batch, Selection
from ovb.knee._settings import KneeSettings

COHORT_FORMAT = 1


def _write_used(verdicts: list[Verdict], out: Path) -> None:
    manifest, medians = [], []
    for verdict in verdicts:
        for used in verdict.used:
            scan, paths = used.scan, (verdict.folder / name for name in (used.image, verdict.knee.labels))
            files = [Path(os.path.relpath(path, out)).as_posix() for path in paths]
            manifest.append([scan.subject, scan.visit, *files, scan.group])
            medians.append(
                [scan.subject, scan.visit, scan.group, scan.side, *map(used.medians.get, COMPARTMENTS)]
            )
    write_table(
        pd.DataFrame(manifest, columns=["subject", "time", "image", "labels", "group"]), out / "manifest.csv"
    )
    columns = ["subject", "visit", "group", "side", *COMPARTMENTS]
    write_table(pd.DataFrame(medians, columns=columns), out / "medians.csv", digits=7)


def _write_series(selection: Selection, verdicts: list[Verdict], path: Path) -> None:
    """Every DESS series that was found or promised, with the reason if it is not used."""
    series = list(selection.unused)
    for verdict in verdicts:
        reasons = {row.visit: row.reason for row in verdict.excluded}
        series += [
            one.scan.unused(reasons.get(one.scan.visit) or reasons.get(None, ""))
            for one in verdict.knee.visits
        ]
    series.sort(key=lambda one: (one.subject, one.visit or 0, one.place))
    rows = [(one.subject, one.visit, one.side, one.place, not one.reason, one.reason) for one in series]
    table = pd.DataFrame(rows, columns=["subject", "visit", "side", "series", "used", "reason"])
    write_table(table.astype({"visit": "Int64"}), path)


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
    known = {verdict.knee.subject for verdict in verdicts} | {row.subject for row in excluded}
    for key in ("keep", "exclude"):
        if unknown := set(getattr(settings.checks, key)) - known:
            raise InputError(f"knee.checks.{key}: there is no subject {min(unknown)!r}")
    groups = Counter(verdict.knee.group for verdict in verdicts if verdict.used)
    cohort = {
        "format": COHORT_FORMAT,
        "synthetic": settings.is_synthetic,
        "subjects": groups.total(),
        "groups": {name: groups[name] for name in (OA, NO_OA)},
        "left_out": len(known - {""}) - groups.total(),
        "visits": selection.visits,
        "scale": settings.preprocess.scale,
        "notes": selection.notes
        + [
            f"Subject {scan.subject}, month {scan.visit}: {scan.note}."
            for scan in selection.scans
            if scan.note
        ],
    }
    _write_used(verdicts, out)
    _write_series(selection, verdicts, out / "series.csv")
    rows = [
        [row.subject, "all" if row.visit is None else row.visit, row.stage, row.reason] for row in excluded
    ]
    write_table(pd.DataFrame(rows, columns=["subject", "visit", "stage", "reason"]), out / "excluded.csv")
    with atomic_path(out / "cohort.json") as scratch:
        scratch.write_text(json.dumps(cohort, indent=2) + "\n", encoding="utf-8")
    write_quality_page(verdicts, excluded, cohort, out / "qc.html")
    return cohort
