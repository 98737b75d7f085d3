import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from command import ovb, summary

from ovb.output._record import Run, add_to_record, write_record
from ovb.runs._run import run_fit
from ovb.tracking._mlflow import OFFLINE, log_runs

os.environ.update(OFFLINE)
mlflow = pytest.importorskip("mlflow")


@pytest.fixture(autouse=True)
def _study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ovb("simulate regression --subjects 30 --visits 1 --grid 9 --out in")


def runs(experiment):
    client = mlflow.MlflowClient(f"sqlite:///{Path('store/runs.db').resolve()}")
    return client, client.search_runs([client.get_experiment_by_name(experiment).experiment_id])


def test_parallel_jobs_share_a_new_store_and_make_no_duplicate(monkeypatch):
    named = {"name": "example", "tags": {"experiment": "paper", "recipe": "default"}}
    record = run_fit("in/data.csv", "a", {"model": "regression"}, **named).record
    shutil.copytree("a", "b")
    Path("b/run.json").write_text(json.dumps(record | {"name": "other", "key": "other"}))
    command = [sys.executable, "-m", "ovb", "track", "--uri", "sqlite:///store/runs.db"]
    jobs = [subprocess.Popen([*command, *folders]) for folders in (["a", "b"], ["b", "a"])]
    assert [job.wait() for job in jobs] == [0, 0]
    client, found = runs("paper")
    assert sorted(run.info.run_name for run in found) == ["example", "other"]
    assert sorted(path.name for path in Path().iterdir()) == ["a", "b", "in", "store"]
    run = found[0]
    assert run.data.metrics["noise_precision"] == summary("a")["noise_precision"]["mean"]
    assert run.data.metrics["peak_memory_mb"] > 10
    assert (run.data.params["seed"], run.data.params["source_hash"]) == ("0", record["source_hash"])
    assert run.data.tags["recipe"] == "default"
    history = client.get_metric_history(run.info.run_id, "stream/noise_precision")
    assert sorted(point.step for point in history) == record["stream"]["steps"]
    assert {"densities.png", "report.html"} <= {item.path for item in client.list_artifacts(run.info.run_id)}

    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("contacted the network"))
    assert log_runs([Path("a"), Path("b")], "store/runs.db") == 0
    run_fit("in/data.csv", "a", {"model": "regression", "seed": 1}, **named)
    assert log_runs([Path("a"), Path("b")], "store/runs.db") == 1
    assert {run.info.run_name: run.data.params["seed"] for run in runs("paper")[1]} == {
        "example": "1",
        "other": "0",
    }
    assert len(runs("paper")[1]) == 2


def test_a_run_that_is_no_fit_is_logged_with_what_was_added_later():
    run = Run(parameters={"models": ["a", "b"]}, metrics={"error": 0.5}, command="ovb validate")
    write_record(Path("scores"), run, figures=["table.csv"])
    for name in ("table.csv", "later.csv"):
        Path("scores", name).write_text("x\n1\n")
    add_to_record(Path("scores"), figures=["later.csv"], metrics={"coverage": 0.9, "lost": float("nan")})
    assert log_runs([Path("scores")], "store/runs.db") == 1
    client, (found,) = runs("ovb")
    assert found.info.run_name == "scores (ovb validate)"
    assert found.data.tags["mlflow.source.name"] == "ovb validate"
    assert {"error": 0.5, "coverage": 0.9}.items() <= found.data.metrics.items()
    assert {item.path for item in client.list_artifacts(found.info.run_id)} == {"table.csv", "later.csv"}


def test_an_unreachable_server_loses_no_fit(capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and never listening
        uri = f"http://me:secret@127.0.0.1:{closed.getsockname()[1]}"
        assert ovb(f"fit in/data.csv --model regression --out fit --track {uri}") == 0
        assert ovb(f"track fit --uri {uri}") == 1
    messages = capsys.readouterr().err
    assert "cannot be reached" in messages
    assert "ovb track fit --uri" in messages
    assert "secret" not in messages + Path("fit/run.json").read_text()
    assert summary("fit")["subjects"] == 30


@pytest.mark.parametrize("restorer", ["ovb", "user", "ovb, after an older release"])
def test_restoring_an_experiment_revives_no_replaced_run(restorer, monkeypatch):
    def log(**errors):
        for name, error in errors.items():
            write_record(Path(name), Run(name, metrics={"error": error}))
        log_runs([Path(name) for name in errors], "store/runs.db")

    with monkeypatch.context() as older:
        if "older" in restorer:
            older.setattr("ovb.tracking._mlflow._retire", lambda client, run: client.delete_run(run))
        log(a=1, b=2)
        log(a=3)
    client, (run, _) = runs("ovb")
    client.delete_experiment(run.info.experiment_id)
    if restorer == "user":
        client.restore_experiment(run.info.experiment_id)
    log(c=4)
    assert sorted(run.data.metrics["error"] for run in runs("ovb")[1]) == [2, 3, 4]
