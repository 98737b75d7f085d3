"""Bring MLflow into step with the fits of one target."""

from collections.abc import Iterable
from pathlib import Path

from ovb.output._record import read_record
from ovb.tracking._mlflow import EXPERIMENT, log_runs, sqlite_file


def fit_folders(paths: Iterable[str | Path]) -> list[Path]:
    """The fits in or under these folders. A file stands for its folder."""
    roots = (path if path.is_dir() else path.parent for path in map(Path, paths))
    found = {record.parent for root in roots for record in root.rglob("run.json")}
    return sorted(folder for folder in found if not folder.name.startswith("."))


def track(paths: Iterable[str | Path], uri: str, receipt: Path, earlier: Path) -> None:
    """Log the fits, and list their names in `receipt`.

    `earlier` remembers what was logged, so that a fit dropped from the config also leaves a local store.
    Runs on a server may be other people's, and stay.
    """
    folders = fit_folders(paths)
    count = log_runs(folders, uri)
    records = [read_record(folder) for folder in folders]
    keys = {f"{record['key']} {record['tags'].get('experiment', EXPERIMENT)}" for record in records}
    if store := sqlite_file(uri):
        before = set(earlier.read_text(encoding="utf-8").splitlines()) if earlier.exists() else set()
        _delete(before - keys, store)
        earlier.write_text("\n".join(sorted(keys)), encoding="utf-8")
    receipt.write_text("".join(f"{record['name']}\n" for record in records), encoding="utf-8")
    print(f"Logged {count} run(s); {len(folders) - count} already there.")


def _delete(entries: Iterable[str], store: Path) -> None:
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{store}")
    for key, name in (entry.split(" ", 1) for entry in entries):
        if experiment := client.get_experiment_by_name(name):
            for run in client.search_runs([experiment.experiment_id], f"tags.`ovb.key` = '{key}'"):
                client.delete_run(run.info.run_id)
