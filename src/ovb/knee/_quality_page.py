"""qc.html: who was left out and why, then every subject's overlays, the flagged ones first, then by score."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ovb.knee._checks import Verdict
from ovb.knee._overlay import COLOURS
from ovb.knee._records import Exclusion, visit_name
from ovb.output._html import data_uri, write_html

EMBEDDED = 400  # later pictures are links, or the whole OAI would make a page of 300 MB
LISTED = 2000  # rows of excluded.csv; a whole index beside a small download gives tens of thousands


def write_quality_page(
    verdicts: list[Verdict], excluded: list[Exclusion], cohort: dict[str, Any], path: Path
) -> None:
    def picture(verdict: Verdict, place: int) -> str:
        file = verdict.folder / verdict.knee.picture
        if place < EMBEDDED:
            return data_uri(file)
        return quote(Path(os.path.relpath(file, path.parent)).as_posix())

    ordered = sorted(
        verdicts,
        key=lambda verdict: (not (verdict.excluded or any(verdict.flags.values())), verdict.knee.quality),
    )
    write_html(
        path,
        Path(__file__).with_name("_quality_page.html"),
        verdicts=ordered,
        excluded=excluded[:LISTED],
        unlisted=max(len(excluded) - LISTED, 0),
        cohort=cohort,
        colours=COLOURS,
        picture=picture,
        visit_name=visit_name,
    )
