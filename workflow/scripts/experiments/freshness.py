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


def _rewritten(results: Path, answers: Sequence[Path], template: Path) -> bool:
    from experiments.report import write_report

    try:
        write_report(results, answers, template)
    except Exception as error:  # other targets' files may come from older code, and this run's are fine
        print(f"The report cannot be made from the results that are there: {error!r}", file=sys.stderr)
        return False
    return True


def refresh_report(results: Path, answers: Sequence[Path], template: Path) -> None:
    page = results / "report.html"
    if not page.exists():
        return
    whole = all(_is_whole(results, answer) for answer in answers)
    if whole and max(map(_time, answers)) <= _time(page):
        return
    if whole and _rewritten(results, answers, template):
        print(f"{page} now shows the new results.", file=sys.stderr)
    else:
        page.unlink()
        (results / "claims.csv").unlink(missing_ok=True)
        print(f"{page} was out of date, and is removed. The default target writes it again.", file=sys.stderr)
