"""qc.html: who was left out and why, then every subject's overlays, the flagged ones first, then by score."""

from __future__ import annotations

import base64
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from ovb._atomic import atomic_path
from ovb.knee._checks import Verdict
from ovb.knee._overlay import COLOURS
from ovb.knee._records import Exclusion, visit_name

EMBEDDED = 400  # later pictures are links, or the whole OAI would make a page of 300 MB
LISTED = 2000  # rows of excluded.csv; a whole index beside a small download gives tens of thousands


def write_quality_page(
    verdicts: list[Verdict], excluded: list[Exclusion], cohort: dict[str, Any], path: Path
) -> None:
    def picture(verdict: Verdict, place: int) -> str:
        file = verdict.folder / verdict.knee.picture
        if place < EMBEDDED:
            return "data:image/jpeg;base64," + base64.b64encode(file.read_bytes()).decode()
        return quote(Path(os.path.relpath(file, path.parent)).as_posix())

    ordered = sorted(
        verdicts,
        key=lambda verdict: (not (verdict.excluded or any(verdict.flags.values())), verdict.knee.quality),
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(
        Path(__file__).with_name("_quality_page.html").read_text(encoding="utf-8")
    )
    page = template.stream(
        verdicts=ordered,
        excluded=excluded[:LISTED],
        unlisted=max(len(excluded) - LISTED, 0),
        cohort=cohort,
        colours=COLOURS,
        picture=picture,
        visit_name=visit_name,
    )
    with atomic_path(path) as scratch:
        page.dump(str(scratch), encoding="utf-8")
