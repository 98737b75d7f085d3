"""qc.html: who was left out and why, then every subject's overlays, the flagged ones first, then by score."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from ovb.knee._checks import Verdict
from ovb.knee._overlay import COLOURS
from ovb.knee._records import COMPARTMENTS, Exclusion, visit_name
from ovb.output._html import data_uri, write_html

EMBEDDED = 20_000_000  # bytes; later pictures are links, or the whole OAI would make a page of gigabytes
LISTED = 2000  # rows of excluded.csv; a whole index beside a small download gives tens of thousands


def write_quality_page(
    verdicts: list[Verdict], excluded: list[Exclusion], cohort: dict[str, Any], path: Path
) -> None:
    ordered = sorted(verdicts, key=lambda verdict: (not verdict.doubtful, verdict.knee.quality))
    room = EMBEDDED

    def picture(verdict: Verdict) -> str:
        nonlocal room
        file = verdict.folder / verdict.knee.picture
        room -= file.stat().st_size
        return data_uri(file) if room > 0 else quote(Path(os.path.relpath(file, path.parent)).as_posix())

    scores = [scan.quality for one in verdicts for scan in one.knee.visits if scan.quality is not None]
    faults = [row for row in excluded if row.in_sample]
    faults.sort(key=lambda row: row.stage == "select")  # What a look at the pictures can change comes first.
    colours = dict(COLOURS)
    if not cohort["plates"]:
        del colours["tibial_cartilage"]
    write_html(
        path,
        Path(__file__).with_name("_quality_page.html"),
        verdicts=ordered,
        excluded=faults[:LISTED],
        unlisted=max(len(faults) - LISTED, 0),
        not_sampled=Counter(row.reason for row in excluded if not row.in_sample and row.visit is None),
        scores=np.percentile(scores, [0, 25, 50, 75]).tolist() if scores else [],
        anchors={verdict.knee.subject: f"knee-{place}" for place, verdict in enumerate(ordered)},
        cohort=cohort,
        colours=colours,
        compartments=COMPARTMENTS,
        picture=picture,
        visit_name=visit_name,
    )
