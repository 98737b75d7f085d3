"""After a run of some targets, the report is written again or removed. It never stays behind the results."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path


def _time(path: Path) -> float:
    """As Snakemake dates an output."""
    marker = path / ".snakemake_timestamp"
    return (marker if marker.exists() else path).stat().st_mtime


def _is_whole(results: Path, answer: Path) -> bool:
    """Whether a target's answers rest on the fits and figures that are there now."""
    bases = [json.loads(path.read_text(encoding="utf-8")) for path in answer.glob("*/basis.json")]
    paths = [results / name for basis in bases for name in (*basis["jobs"], *basis["files"])]
    return bool(paths) and all(path.exists() and _time(path) <= _time(answer) for path in paths)


def refresh_report(results: Path, answers: Sequence[Path], template: Path) -> None:
    page = results / "report.html"
    if not page.exists():
        return
    if not all(_is_whole(results, answer) for answer in answers):
        page.unlink()
        (results / "claims.csv").unlink(missing_ok=True)
        print(f"{page} was out of date, and is removed. The default target writes it again.", file=sys.stderr)
    elif max(map(_time, answers)) > _time(page):
        from experiments.report import write_report

        page.unlink()  # in case the new one fails
        write_report(results, answers, template)
        print(f"{page} now shows the new results.", file=sys.stderr)
