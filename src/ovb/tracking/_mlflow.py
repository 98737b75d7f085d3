"""The one writer to an MLflow store. Fits write records; this logs them, now or later."""

from __future__ import annotations

import json
import logging
import os
import re
import sqlite3
import time
import urllib.error
import urllib.request
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError
from ovb.base._lock import locked
from ovb.output._record import read_record
from ovb.tracking._identity import artifacts, contents, digest, identity
from ovb.tracking._keys import with_keys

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
_OPENS_ON_RUNS = {"mlflow.experimentKind": "custom_model_development"}  # the UI would open on traces
# Restoring an experiment restores every run in it, also those deleted long before. This tag tells them apart.
_RETIRED = "ovb.retired"
_PARENT, _NOTE = "mlflow.parentRunId", "mlflow.note.content"
_LONGEST_NOTE, _LONGEST_PARAMETER = 4000, 6000  # characters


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


def _follow_move(store: Path) -> None:
    """MLflow keeps absolute paths to the artifacts. Those that moved along with the store get the new one."""
    here = _artifacts(store)
    with closing(sqlite3.connect(store)) as database, database:
        for (before,) in database.execute("SELECT DISTINCT artifact_location FROM experiments").fetchall():
            if before != here.as_uri() and (before or "").endswith(f"/{here.name}") and here.is_dir():
                for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                    database.execute(
                        f"UPDATE {table} SET {column} = replace({column}, ?, ?)", (before, here.as_uri())
                    )


def _experiment(client: Any, name: str, store: Path | None) -> str:
    from mlflow.exceptions import MlflowException

    if (found := client.get_experiment_by_name(name)) is None:
        try:
            return client.create_experiment(name, store and _artifacts(store).as_uri(), _OPENS_ON_RUNS)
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


def _retire(client: Any, run_id: str) -> None:
    from mlflow.exceptions import MlflowException

    with suppress(MlflowException):  # another job has just deleted it
        client.set_tag(run_id, _RETIRED, "true")
    client.delete_run(run_id)


def _retire_replaced(client: Any, experiment: str) -> None:
    """Runs tagged `ovb.key` replaced one another, at first without a mark. The last of each key stays."""
    kept = set()
    for run in _runs(client, experiment, "tags.`ovb.key` != ''"):
        key = run.data.tags["ovb.key"]
        if key in kept or run.info.status != "FINISHED" or _RETIRED in run.data.tags:
            _retire(client, run.info.run_id)
        else:
            kept.add(key)


def _describe(client: Any, experiment: str, parent: Mapping[str, Any], run_id: str) -> None:
    """Put a parent's question and answer at the head of its experiment, and its table under Views.

    The UI's table shows no parameter or metric until asked.
    """
    client.set_experiment_tag(experiment, _NOTE, parent["note"][:_LONGEST_NOTE])
    if not (view := parent.get("view")):
        return
    columns = [f"{kind}.`{key}`" for kind in ("params", "metrics") for key in view[kind]]
    state: dict[str, Any] = {"selectedColumns": columns, "searchFilter": f"tags.`{_PARENT}` = '{run_id}'"}
    if groups := [{"mode": "param", "groupByData": key} for key in view.get("groups", ())]:
        state["groupBy"] = {"aggregateFunction": "average", "groupByKeys": groups}
    saved = {"name": "Compare the fits", "createdAt": int(time.time() * 1000), "state": json.dumps(state)}
    client.set_experiment_tag(experiment, "mlflow.sharedViewState.compare", json.dumps(saved))


def _metrics(record: Mapping[str, Any], timestamp: int) -> list[Any]:
    from mlflow.entities import Metric

    final = record["metrics"] | {f"seconds.{name}": value for name, value in record["seconds"].items()}
    final |= {"peak_memory_mb": record["peak_memory_mb"]}
    series = {name: [(0, value)] for name, value in final.items()}
    for stream in filter(None, (record["stream"], record.get("stream_scores"))):
        for name, values in stream["metrics"].items():
            series[f"stream/{name}"] = list(zip(stream["steps"], values, strict=True))
    return [
        Metric(key, value, timestamp, step)
        for key, points in with_keys(series).items()
        for step, value in points
        if value is not None
    ]


def _write_run(
    client: Any, experiment: str, folder: Path, record: dict[str, Any], marks: dict[str, str]
) -> None:
    from mlflow.entities import Param

    end = int(record["finished"] * 1000)
    tags = with_keys(record["tags"]) | marks | {"source_hash": record["source_hash"]}
    tags |= {"version": record["version"], "mlflow.source.name": record.get("command", "ovb fit")}
    if note := record.get("note") or "\n".join(f"- {warning}" for warning in record["warnings"]):
        tags[_NOTE] = note[:_LONGEST_NOTE]
    run = client.create_run(experiment, end - int(record["seconds"]["total"] * 1000), tags, record["name"])
    given = with_keys(record["parameters"] | {"source_hash": record["source_hash"]})
    parameters = [
        Param(key, str(value)[:_LONGEST_PARAMETER]) for key, value in given.items() if value is not None
    ]
    client.log_batch(run.info.run_id, _metrics(record, end), parameters)
    for path in artifacts(folder, record):
        client.log_artifact(run.info.run_id, str(path))
    client.set_terminated(run.info.run_id, "FINISHED", end)


def _log(
    client: Any, experiment: str, folder: Path, record: dict[str, Any], parents: Mapping[str, str]
) -> tuple[str, bool]:
    """The id of the record's run, and whether it is new. `parents` has run ids by a child's identity."""

    def finished(runs: list[Any]) -> list[Any]:
        return [run for run in runs if run.info.status == "FINISHED"]

    own = identity(folder, record)
    drawn = (".png", ".html", ".md") if "children" in record else (".png",)  # a fit's page shows its times
    marks = {"ovb.identity": own, "ovb.figures": digest(contents(folder, record, *drawn))}
    marks |= {_PARENT: parents[own]} if own in parents else {}
    condition = f"tags.`ovb.identity` = '{own}'"
    # Older stores know a run by the digest of its whole record.
    earlier = _runs(client, experiment, condition) or _runs(
        client, experiment, f"tags.`ovb.digest` = '{digest(record)}'"
    )
    if new := not finished(earlier):
        _write_run(client, experiment, folder, record, marks)
    # Jobs that log one record to a server at once all keep the same copy.
    copies = finished(_runs(client, experiment, condition) if new else earlier)
    kept = min(copies, key=lambda run: run.info.run_id)
    for run_id in {run.info.run_id for run in (*earlier, *copies)} - {kept.info.run_id}:
        _retire(client, run_id)
    for name, value in marks.items() - kept.data.tags.items():
        for path in artifacts(folder, record) if name == "ovb.figures" else ():  # they were drawn again
            client.log_artifact(kept.info.run_id, str(path))
        client.set_tag(kept.info.run_id, name, value)
    return kept.info.run_id, new


def _experiment_name(record: Mapping[str, Any]) -> str:
    return record["tags"].get("experiment", EXPERIMENT)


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
            client = MlflowClient(f"sqlite:///{store}" if store else uri)
            if store:
                _follow_move(store)
            yield client
    except ModuleNotFoundError as error:
        advice = "in a clone of ovb, run pip install '.[tracking]'"
        raise TrackingError(f"{error.name} is not installed: {advice}") from None
    except Exception as error:  # MLflow passes on the errors of its database and HTTP libraries
        cause = (str(error) or type(error).__name__).splitlines()[0][:300]
        raise TrackingError(redacted(f"{uri}: {cause}")) from error


def log_runs(folders: Sequence[Path], uri: str) -> int:
    """Log the record in each folder, and return how many the store did not have. No other run is deleted.

    A record that lists `children` is the parent of those runs. A run that several parents list goes under
    the one that was logged with it last.
    """
    store = sqlite_file(uri)
    records = [(folder, read_record(folder)) for folder in folders]
    records.sort(key=lambda pair: "children" not in pair[1])
    count = 0
    parents: dict[str, dict[str, str]] = defaultdict(dict)  # by experiment, within which runs nest
    with _client(uri, store) as client:
        names = dict.fromkeys(_experiment_name(record) for _, record in records)
        ids = {name: _experiment(client, name, store) for name in names}
        for folder, record in records:
            experiment = ids[_experiment_name(record)]
            run_id, new = _log(client, experiment, folder, record, parents[experiment])
            count += new
            if "children" in record:
                parents[experiment] |= dict.fromkeys(record["children"], run_id)
                _describe(client, experiment, record, run_id)
    return count
