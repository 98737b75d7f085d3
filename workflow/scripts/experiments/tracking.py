"""Bring MLflow into step with the fits of one target."""

import json
from collections.abc import Iterable
from pathlib import Path

from ovb._workflow import log_runs


def fit_folders(paths: Iterable[str | Path]) -> list[Path]:
    """The fits in or under these folders."""
    found = {record.parent for path in paths for record in Path(path).rglob("run.json")}
    return sorted(folder for folder in found if not folder.name.startswith("."))


def track(paths: Iterable[str | Path], uri: str, receipt: Path) -> None:
    """Log the fits, and list their names in `receipt`."""
    folders = fit_folders(paths)
    count = log_runs(folders, uri)
    records = (json.loads((folder / "run.json").read_text(encoding="utf-8")) for folder in folders)
    receipt.write_text("".join(f"{record['name']}\n" for record in records), encoding="utf-8")
    print(f"Logged {count} run(s); {len(folders) - count} already there.")
