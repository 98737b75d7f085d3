"""The one writer to an MLflow store. Fits write records; this logs them, now or later."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
import urllib.error
import urllib.request
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from ovb._atomic import atomic_path
from ovb._errors import InputError
from ovb._lock import locked
from ovb.output._record import read_record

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
    return found.experiment_id


def _key(name: str) -> str:
    return re.sub(r"[^\w./ -]", "_", name)[:250]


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
    for name in (*record["figures"], "report.html", "summary.json"):
        path = (folder / name).resolve()
        if path.is_file() and path.is_relative_to(folder.resolve()):
            client.log_artifact(run.info.run_id, str(path))
    client.set_terminated(run.info.run_id, "FINISHED", end)
    return run.info.run_id


def _log(client: Any, experiment: str, folder: Path, record: dict[str, Any]) -> bool:
    def runs() -> list[Any]:
        return client.search_runs([experiment], f"tags.`ovb.key` = '{_key(record['key'])}'")

    def current(candidates: list[Any]) -> list[str]:
        done = (run for run in candidates if run.info.status == "FINISHED")
        return [run.info.run_id for run in done if run.data.tags.get("ovb.digest") == digest]

    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:24]
    earlier = runs()
    new = not current(earlier)
    if new:
        _write_run(client, experiment, folder, record, digest)
    # Jobs that log one record to a server at once all keep the same copy.
    copies = current(runs() if new else earlier)
    for run_id in {*(run.info.run_id for run in earlier), *copies} - {min(copies, default="")}:
        client.delete_run(run_id)
    return new


def log_runs(folders: Sequence[Path], uri: str) -> int:
    """Log the record in each folder, and return how many the store did not have.

    A record replaces its predecessor: the run of the same name, or of the same folder if it had no name.
    """
    store = sqlite_file(uri)
    records = [(folder, read_record(folder)) for folder in folders]
    os.environ.update(_DEFAULTS | dict(os.environ) | OFFLINE)
    logging.getLogger("alembic").setLevel(logging.WARNING)
    try:
        if store is None:
            _probe(uri)
        from mlflow import MlflowClient

        with _only_writer(store) if store else nullcontext():
            if store and not store.exists():
                _create(store)
            client = MlflowClient(f"sqlite:///{store}" if store else uri)
            count = 0
            for folder, record in records:
                experiment = _experiment(client, record["tags"].get("experiment", EXPERIMENT), store)
                count += _log(client, experiment, folder, record)
            return count
    except ModuleNotFoundError as error:
        advice = "in a clone of ovb, run pip install '.[tracking]'"
        raise TrackingError(f"{error.name} is not installed: {advice}") from None
    except Exception as error:  # MLflow passes on the errors of its database and HTTP libraries
        cause = (str(error) or type(error).__name__).splitlines()[0][:300]
        raise TrackingError(redacted(f"{uri}: {cause}")) from error
