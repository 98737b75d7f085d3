"""Bring MLflow into step with the fits of one target."""

import json
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ovb.output._record import read_record
from ovb.tracking._mlflow import EXPERIMENT, log_runs, sqlite_file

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


def track(paths: Iterable[str | Path], uri: str, receipt: Path, earlier: Path) -> None:
    """Log the fits, and list their names in `receipt`.

    `earlier` remembers what was logged, so that a fit dropped from the config also leaves a local store.
    Runs on a server may be other people's, and stay.
    """
    folders = fit_folders(paths)
    count = log_runs(folders, uri)
    from mlflow import MlflowClient  # log_runs has turned its telemetry off

    store = sqlite_file(uri)
    client = MlflowClient(f"sqlite:///{store}" if store else uri)
    records = [read_record(folder) for folder in folders]
    experiments = {record["key"]: record["tags"].get("experiment", EXPERIMENT) for record in records}
    for name in VIEWS.keys() & experiments.values():
        _save_view(client, name)
    if store:
        before = json.loads(earlier.read_text(encoding="utf-8")) if earlier.exists() else {}
        for key in before.keys() - experiments.keys():
            _delete(client, before[key], key)
        earlier.write_text(json.dumps(experiments), encoding="utf-8")
    receipt.write_text("".join(f"{record['name']}\n" for record in records), encoding="utf-8")
    print(f"Logged {count} run(s); {len(folders) - count} already there.")


def _save_view(client: Any, name: str) -> None:
    """The UI's table shows no parameter or metric until asked. It lists this tag under Views."""
    parameters, metrics = VIEWS[name]
    columns = [f"params.`{key}`" for key in parameters] + [f"metrics.`{key}`" for key in metrics]
    state = {"selectedColumns": columns, "orderByKey": f"metrics.`{metrics[0]}`", "orderByAsc": True}
    view = {"name": "Compare the fits", "createdAt": int(time.time() * 1000), "state": json.dumps(state)}
    experiment, tag = client.get_experiment_by_name(name), "mlflow.sharedViewState.compare"
    if tag not in experiment.tags:
        client.set_experiment_tag(experiment.experiment_id, tag, json.dumps(view))


def _delete(client: Any, name: str, key: str) -> None:
    if experiment := client.get_experiment_by_name(name):
        for run in client.search_runs([experiment.experiment_id], f"tags.`ovb.key` = '{key}'"):
            client.delete_run(run.info.run_id)
