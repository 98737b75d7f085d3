import hashlib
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
from ovb.tracking._identity import identity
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


def test_a_run_is_its_settings_data_and_code(monkeypatch):
    def logged(**settings):
        run_fit("in/data.csv", "a", {"model": "regression"} | settings)
        return log_runs([Path("a")], "store/runs.db")

    assert [logged(), logged(discount="1/l"), logged(threads=1)] == [1, 1, 0]
    ovb("simulate regression --subjects 30 --visits 1 --grid 9 --seed 1 --out other")
    shutil.copytree("other", "in", dirs_exist_ok=True)
    assert logged() == 1
    monkeypatch.setattr("ovb.output._record.source_hash", lambda: "edited")
    assert logged() == 1
    assert sorted(run.data.params["discount"] for run in runs("ovb")[1]) == ["1/l", "none", "none", "none"]


def test_names_that_differ_only_in_signs_keep_keys_of_their_own():
    names = ["<65", ">65", "<=65", "HER2+", "HER2?", "HER2_", "x" * 300, "x" * 301]
    values = {name: float(place) for place, name in enumerate(names)}
    write_record(Path("a"), Run(parameters={"times": values}, metrics=values))
    log_runs([Path("a")], "store/runs.db")
    (run,) = runs("ovb")[1]
    assert {"lt65": 0, "gt65": 1, "le65": 2, "HER2_": 5}.items() <= run.data.metrics.items()
    found = sorted(float(value) for key, value in run.data.params.items() if key.startswith("times."))
    assert found == list(values.values())


def test_a_parent_holds_its_answer_and_its_children_and_survives_a_move():
    def log(answer, *names):
        folders = [Path(name) for name in names]
        children = [identity(folder, write_record(folder, Run(folder.name))) for folder in folders]
        write_record(Path("parent"), Run(answer), figures=["figure.png"])
        Path("parent/figure.png").write_text(answer)
        add_to_record(Path("parent"), children=children, note=answer)
        return log_runs([*folders, Path("parent")], "old/runs.db")

    assert [log("no", "a", "b"), log("yes", "b", "c"), log("yes", "b", "c")] == [3, 2, 0]
    shutil.copytree("old", "store")
    shutil.rmtree("old")
    mlflow.tracking._tracking_service.utils._artifact_repos_cache.clear()  # as in a new process
    Path("parent/figure.png").write_text("drawn again")
    assert log_runs([Path("parent")], "store/runs.db") == 0
    client, found = runs("ovb")
    names = {run.info.run_id: run.info.run_name for run in found}
    parents = {run.info.run_name: names.get(run.data.tags.get("mlflow.parentRunId")) for run in found}
    assert parents == {"a": "no", "b": "yes", "c": "yes", "no": None, "yes": None}
    assert client.get_experiment_by_name("ovb").tags["mlflow.note.content"] == "yes"
    drawn = {
        name: Path(client.download_artifacts(run, "figure.png")) for run, name in names.items() if name[1:]
    }
    assert {name: path.read_text() for name, path in drawn.items()} == {"no": "no", "yes": "drawn again"}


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


def test_an_older_store_keeps_its_runs_and_revives_none_that_was_replaced():
    log_runs([], "store/runs.db")
    client = mlflow.MlflowClient(f"sqlite:///{Path('store/runs.db').resolve()}")
    experiment = client.create_experiment("ovb", Path("store/runs-artifacts").resolve().as_uri())
    for end, error in enumerate((1, 2), 1):  # the second replaced the first
        record = write_record(Path("a"), Run("a", metrics={"error": error}))
        whole = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:24]
        run = client.create_run(experiment, tags={"ovb.key": record["key"], "ovb.digest": whole}).info.run_id
        client.log_metric(run, "error", error)
        client.set_terminated(run, "FINISHED", end)
    client.delete_experiment(experiment)
    assert log_runs([Path("a")], "store/runs.db") == 0
    write_record(Path("a"), Run("a", metrics={"error": 3}))
    assert log_runs([Path("a")], "store/runs.db") == 1
    assert sorted(run.data.metrics["error"] for run in runs("ovb")[1]) == [2, 3]
