"""The one writer to an MLflow store. Fits write records; this logs them, now or later."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError
from ovb.base._lock import locked
from ovb.output._record import read_record, write_json

EXPERIMENT = "ovb"  # for records without the tag `experiment`
# MLflow would otherwise report its use, and fetch a catalogue of models.
OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
}
_PROBE_SECONDS = 4
# Restoring an experiment restores every run in it, also those deleted long before. This tag tells them apart.
_RETIRED = "ovb.retired"
View = tuple[Sequence[str], Sequence[str]]  # the parameters and the metrics that a table of runs shows


class TrackingError(Exception):
    """The store could not be written. The records are intact, and can be logged later."""


def redacted(text: str) -> str:
    """Without the password that a URI may hold."""
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


def sqlite_file(uri: str) -> Path | None:
    """The file of a SQLite store, or None for a server. Refuses any other URI."""
    if re.match(r"https?://[^/]", uri):
        return None
    if re.match(r"sqlite:///[^:?][^?]*$", uri) or ("://" not in uri and uri.endswith((".db", ".sqlite"))):
        return Path(uri.removeprefix("sqlite:///")).expanduser().resolve()
    raise InputError(f"an MLflow store is sqlite:///FILE.db or http(s)://SERVER, not {redacted(uri)!r}")


def _probe(uri: str) -> None:
    """Fail in seconds where MLflow would retry for minutes."""
    try:
        urllib.request.urlopen(f"{redacted(uri).rstrip('/')}/health", timeout=_PROBE_SECONDS).close()
    except urllib.error.HTTPError:
        pass  # it answers
    except urllib.error.URLError as error:
        if "CERTIFICATE" not in str(error.reason):  # MLflow has its own settings for certificates
            raise TrackingError(f"the server cannot be reached ({error.reason})") from None


def _only_writer(store: Path) -> AbstractContextManager[None]:
    store.parent.mkdir(parents=True, exist_ok=True)
    return locked(store.with_name(f".{store.name}.lock"))


def _create(store: Path) -> None:
    """MLflow builds its tables in many steps, and a store that stops halfway stays broken."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with atomic_path(store) as scratch:
        SqlAlchemyStore(f"sqlite:///{scratch}", _artifacts(store).as_uri()).engine.dispose()


def _artifacts(store: Path) -> Path:
    return store.with_name(f"{store.stem}-artifacts")


def _experiment(client: Any, name: str, store: Path | None) -> str:
    from mlflow.exceptions import MlflowException

    if (found := client.get_experiment_by_name(name)) is None:
        try:
            return client.create_experiment(name, store and _artifacts(store).as_uri())
        except MlflowException:
            if (found := client.get_experiment_by_name(name)) is None:  # or another job was quicker
                raise
    if found.lifecycle_stage != "active":
        client.restore_experiment(found.experiment_id)
        _retire_replaced(client, found.experiment_id)
    for run in _runs(client, found.experiment_id, f"tags.`{_RETIRED}` = 'true'"):  # whoever restored it
        client.delete_run(run.info.run_id)
    return found.experiment_id


def _runs(client: Any, experiment: str, condition: str) -> list[Any]:
    """The active runs that meet a condition, the last to finish first."""
    runs, token = [], None
    while True:
        page = client.search_runs([experiment], condition, order_by=["end_time DESC"], page_token=token)
        runs += page
        if not (token := page.token):
            return runs


def _runs_of(client: Any, experiment: str, key: str) -> list[Any]:
    return _runs(client, experiment, f"tags.`ovb.key` = '{_key(key)}'")


def _retire(client: Any, run_id: str) -> None:
    from mlflow.exceptions import MlflowException

    with suppress(MlflowException):  # another job has just deleted it
        client.set_tag(run_id, _RETIRED, "true")
    client.delete_run(run_id)


def _retire_replaced(client: Any, experiment: str) -> None:
    """Keep the last finished run of each key. Runs that release 0.1.0 replaced bear no tag."""
    kept = set()
    for run in _runs(client, experiment, "tags.`ovb.key` != ''"):
        key = run.data.tags["ovb.key"]
        if key in kept or run.info.status != "FINISHED" or _RETIRED in run.data.tags:
            _retire(client, run.info.run_id)
        else:
            kept.add(key)


def _save_view(client: Any, experiment: str, view: View) -> None:
    """The UI's table shows no parameter or metric until asked. It lists this tag under Views."""
    parameters, metrics = view
    columns = [f"params.`{key}`" for key in parameters] + [f"metrics.`{key}`" for key in metrics]
    state = {"selectedColumns": columns, "orderByKey": f"metrics.`{metrics[0]}`", "orderByAsc": True}
    saved = {"name": "Compare the fits", "createdAt": int(time.time() * 1000), "state": json.dumps(state)}
    tag = "mlflow.sharedViewState.compare"
    if tag not in client.get_experiment(experiment).tags:
        client.set_experiment_tag(experiment, tag, json.dumps(saved))


def _key(name: str) -> str:
    """A name that MLflow accepts. It refuses one that reads as a path with an empty or a dotted part."""
    return re.sub(r"[^\w./ -]|/(?![\w ])", "_", name[:250])


def _write_run(client: Any, experiment: str, folder: Path, record: dict[str, Any], digest: str) -> str:
    from mlflow.entities import Metric, Param

    end = int(record["finished"] * 1000)
    tags = {_key(name): value for name, value in record["tags"].items()}
    tags |= {"ovb.key": record["key"], "ovb.digest": digest, "source_hash": record["source_hash"]}
    tags |= {"version": record["version"], "mlflow.source.name": record.get("command", "ovb fit")}
    if record["warnings"]:
        tags["mlflow.note.content"] = "\n".join(f"- {warning}" for warning in record["warnings"])[:4000]
    run = client.create_run(experiment, end - int(record["seconds"]["total"] * 1000), tags, record["name"])
    stream = record["stream"]
    final = record["metrics"] | {f"seconds.{name}": value for name, value in record["seconds"].items()}
    final |= {"peak_memory_mb": record["peak_memory_mb"]}
    metrics = [Metric(_key(name), value, end, 0) for name, value in final.items() if value is not None]
    metrics += [
        Metric(_key(f"stream/{name}"), value, end, step)
        for name, values in stream["metrics"].items()
        for step, value in zip(stream["steps"], values, strict=True)
        if value is not None
    ]
    given = record["parameters"] | {"source_hash": record["source_hash"]}
    parameters = [Param(_key(name), str(value)[:6000]) for name, value in given.items() if value is not None]
    client.log_batch(run.info.run_id, metrics, parameters)
    for name in dict.fromkeys([*record["figures"], "report.html", "summary.json", "effects.csv"]):
        path = (folder / name).resolve()
        if path.is_file() and path.is_relative_to(folder.resolve()):
            client.log_artifact(run.info.run_id, str(path))
    client.set_terminated(run.info.run_id, "FINISHED", end)
    return run.info.run_id


def _log(client: Any, experiment: str, folder: Path, record: dict[str, Any]) -> bool:
    def current(candidates: list[Any]) -> list[str]:
        done = (run for run in candidates if run.info.status == "FINISHED")
        return [run.info.run_id for run in done if run.data.tags.get("ovb.digest") == digest]

    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:24]
    earlier = _runs_of(client, experiment, record["key"])
    new = not current(earlier)
    if new:
        _write_run(client, experiment, folder, record, digest)
    # Jobs that log one record to a server at once all keep the same copy.
    copies = current(_runs_of(client, experiment, record["key"]) if new else earlier)
    for run_id in {*(run.info.run_id for run in earlier), *copies} - {min(copies, default="")}:
        _retire(client, run_id)
    return new


def _experiment_name(record: Mapping[str, Any]) -> str:
    return record["tags"].get("experiment", EXPERIMENT)


def _retire_dropped(client: Any, ledger: Path, homes: dict[str, str]) -> None:
    """`homes` and the ledger name each key's experiment."""
    before = json.loads(ledger.read_text(encoding="utf-8")) if ledger.exists() else {}
    for key in before.keys() - homes.keys():
        if experiment := client.get_experiment_by_name(before[key]):
            for run in _runs_of(client, experiment.experiment_id, key):
                _retire(client, run.info.run_id)
    write_json(ledger, homes)


@contextmanager
def _client(uri: str, store: Path | None) -> Iterator[Any]:
    """An MLflow client, whose failures become one line."""
    os.environ.update(_DEFAULTS | dict(os.environ) | OFFLINE)
    logging.getLogger("alembic").setLevel(logging.WARNING)
    try:
        if store is None:
            _probe(uri)
        from mlflow import MlflowClient

        with _only_writer(store) if store else nullcontext():
            if store and not store.exists():
                _create(store)
            yield MlflowClient(f"sqlite:///{store}" if store else uri)
    except ModuleNotFoundError as error:
        advice = "in a clone of ovb, run pip install '.[tracking]'"
        raise TrackingError(f"{error.name} is not installed: {advice}") from None
    except Exception as error:  # MLflow passes on the errors of its database and HTTP libraries
        cause = (str(error) or type(error).__name__).splitlines()[0][:300]
        raise TrackingError(redacted(f"{uri}: {cause}")) from error


def log_runs(
    folders: Sequence[Path], uri: str, *, views: Mapping[str, View] | None = None, ledger: Path | None = None
) -> int:
    """Log the record in each folder, and return how many the store did not have.

    A record replaces its predecessor: the run of the same name, or of the same folder if it had no name.

    Args:
        views: by experiment, the table to save for the UI.
        ledger: a file that remembers what was logged with it. Runs that it lists and `folders` lack leave a
            local store. Runs on a server may be other people's, and stay.
    """
    store = sqlite_file(uri)
    records = [(folder, read_record(folder)) for folder in folders]
    homes = {record["key"]: _experiment_name(record) for _, record in records}
    with _client(uri, store) as client:
        names = dict.fromkeys(_experiment_name(record) for _, record in records)
        ids = {name: _experiment(client, name, store) for name in names}
        count = sum(_log(client, ids[_experiment_name(record)], folder, record) for folder, record in records)
        for name, view in (views or {}).items():
            if name in ids:
                _save_view(client, ids[name], view)
        if store and ledger:
            _retire_dropped(client, ledger, homes)
    return count
