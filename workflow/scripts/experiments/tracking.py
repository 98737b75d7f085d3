"""Bring MLflow into step with the fits of one target."""

import json
from collections.abc import Iterable
from pathlib import Path

from ovb._workflow import log_runs

# The parameters and metrics that an experiment's saved view shows.
VIEWS = {
    "ablations": (
        ("recipe", "discount", "ordering", "population"),
        ("tv_truth", "tv_batch", "main_clusters"),
    ),
    "example2": (("recipe", "size", "graph", "beta_cov"), ("tv_truth", "noise_precision", "tau", "rho")),
    "example3": (("recipe", "model", "betas", "method"), ("tv_online", "tv_truth", "seconds.fit")),
}


def fit_folders(paths: Iterable[str | Path]) -> list[Path]:
    """The fits in or under these folders. A file stands for its folder."""
    roots = (path if path.is_dir() else path.parent for path in map(Path, paths))
    found = {record.parent for root in roots for record in root.rglob("run.json")}
    return sorted(folder for folder in found if not folder.name.startswith("."))


def track(paths: Iterable[str | Path], uri: str, receipt: Path, ledger: Path) -> None:
    """Log the fits, and list their names in `receipt`. A fit dropped from the config leaves a local store."""
    folders = fit_folders(paths)
    count = log_runs(folders, uri, views=VIEWS, ledger=ledger)
    records = (json.loads((folder / "run.json").read_text(encoding="utf-8")) for folder in folders)
    receipt.write_text("".join(f"{record['name']}\n" for record in records), encoding="utf-8")
    print(f"Logged {count} run(s); {len(folders) - count} already there.")
