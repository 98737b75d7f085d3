"""The workflow itself, on the quick config, in a scratch folder and with no environment active."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import nibabel
import pandas as pd
import pytest
import yaml

import ovb
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import simulate

ROOT = Path(__file__).parents[2]
TOOLS = Path(sys.executable).parent


def copy_project(folder):
    """A copy whose source a test may edit."""
    for name in ("workflow", "config", "src", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(ROOT / name, folder)
    return folder


def snakemake(folder, *arguments, settings=None, status=0):
    (folder / "test.yaml").write_text(
        yaml.safe_dump({"results": "my results", "data": "my data"} | (settings or {}))
    )
    command = [
        TOOLS / "snakemake",
        *arguments,
        "--cores",
        "2",
        "--configfile",
        "config/quick.yaml",
        "test.yaml",
    ]
    # Dry runs see the copy of the source. Real ones use the installed package, whose kernels are compiled.
    source = folder / "src" if "-n" in arguments else Path(ovb.__file__).parents[1]
    environment = os.environ | {"PATH": os.defpath, "PYTHONPATH": str(source)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=1800)
    output = done.stdout + done.stderr
    assert done.returncode == status, output[-6000:]
    return output


def planned(folder, **settings):
    return set(
        re.findall(r"^(?:local)?rule (\w+):", snakemake(folder, "-n", settings=settings), re.MULTILINE)
    )


def logged_runs(results):
    with closing(sqlite3.connect(results / "mlflow.db")) as store:
        rows = store.execute("SELECT name, status FROM runs WHERE lifecycle_stage = 'active'").fetchall()
    assert {status for _, status in rows} == {"FINISHED"}
    return sorted(name for name, _ in rows)


def recorded_runs(results):
    return sorted(json.loads(path.read_text())["name"] for path in results.rglob("run.json"))


def test_the_quick_workflow(tmp_path):
    folder = copy_project(tmp_path)
    results = folder / "my results"
    snakemake(folder)

    claims = pd.read_csv(results / "claims.csv", index_col="id", dtype=str)
    for column in ("default_recipe_verdict", "paper_recipe_verdict"):
        assert set(claims[column][claims["section"] == "6"]) == {"needs OAI data"}
        assert {"reproduced", "differs"} <= set(claims[column][claims["section"] != "6"])
        assert claims.loc["figure5.own", column] == "no verdict"  # chains of 100 iterations
        assert "reproduced" not in set(claims[column].filter(regex="time|sweep|tau"))
    assert set(claims.index.str.extract(r"figure(\d)")[0].dropna()) == set("123456789")
    assert claims.loc["figure9.shapes", "paper_recipe"].startswith("synthetic: total variation")
    page = (results / "report.html").read_text(encoding="utf-8")
    sources = re.findall(r'src="([^",]*)', page)
    assert len(sources) == 17 and set(sources) == {"data:image/png;base64"}
    assert not re.search(r"\bnan\b", re.sub(r'src="[^"]*"', "", page))
    first = pd.read_csv(results / "example1/fits.csv", index_col="recipe").loc["default"]
    assert first["main_clusters"] == 2 and first["noise_precision"] == pytest.approx(7, rel=0.1)
    record = json.loads((results / "example2/fits/small-default/default_small_face/run.json").read_text())
    assert record["parameters"]["threads"] == 2
    assert not list((folder / "my data").rglob("example2-*"))

    patch = pd.read_csv(results / "patch/scores.csv", index_col="term").loc["time"]
    assert patch["found_fdr"] > 0.8 * patch["planted"] > 0 and patch["false_fwe"] <= 1
    knee = pd.read_csv(results / "knee/fits/default/comparison.csv")
    assert len(knee) == 12 and (knee["lower"] < knee["upper"]).all()
    assert "kg a week (95% interval" in page

    runs = logged_runs(results)
    assert {"default (pigs)", "synthetic (patch)"} <= set(runs)
    assert runs == recorded_runs(results) and len(set(runs)) == len(runs) > 50
    assert "paper, h=1/l, sorted, seed 0 (ablations)" in runs
    assert "Nothing to be done" in snakemake(folder)

    # A change reruns what depends on it, and no more.
    after = {"track", "write_report", "all"}
    assert planned(folder, ablations={"drift": 1.0}) == {"fit_ablations", "plot_ablations", *after}
    for module, rules in (
        ("src/ovb/inference/mcmc/_chain.py", {"fit_example3", "sample_fields", "plot_example3", *after}),
        ("workflow/scripts/experiments/verdicts.py", {"write_report", "all"}),
    ):
        source = (folder / module).read_bytes()
        (folder / module).write_bytes(source + b"# edited\n")
        assert planned(folder) == rules
        (folder / module).write_bytes(source)
    (results / "mlflow.db").unlink()
    assert planned(folder) == {"track", "all"}


def test_a_study_of_ones_own_in_shards_and_then_whole(tmp_path):
    folder = copy_project(tmp_path)
    results = folder / "my results"
    study = simulate("spatial", subjects=60, grid=(40, 40), rho=0.9, tau=4, trend=True, patch=(0, 1))
    data = str(write_simulation(study, tmp_path / "my study"))
    ages = [-99, *range(21, 80)]
    pd.DataFrame({"subject": study.names, "age": ages}).to_csv(folder / "ages.csv", index=False)
    options = {"formula": "1 + time", "fixed": "age", "join": "ages.csv", "missing": -99, "reference": "B"}
    options |= {"common_space": True, "resamples": 99}
    fits, effects, maps = [], [], []
    for shards in (2, 1):
        snakemake(folder, "study", settings={"study": {"data": data, "shards": shards, "fit": options}})
        fits.append(json.loads((results / "study/fit/summary.json").read_text()))
        effects.append(pd.read_csv(results / "study/fit/effects.csv", index_col=["term", "group"]))
        (path,) = results.glob("study/fit/effect-maps/*time-A-minus-B_p_fwe.nii.gz")
        maps.append(nibabel.load(path).get_fdata())
        record = json.loads((results / "study/fit/run.json").read_text())
        assert (record["parameters"]["fixed"], record["parameters"]["join"]) == ("age", "ages.csv")
        assert {"effect.age.all", "effect.time.A - B"} <= set(record["metrics"])
    assert ((effects[0] - effects[1])["estimate"].abs() < effects[1]["se"] / 10).all()
    assert maps[0] == pytest.approx(maps[1]) and maps[0].min() == pytest.approx(0.01)
    assert fits[0]["subjects"] == 59 and len(fits[0]["clusters"]) == len(fits[1]["clusters"])
    for name in ("noise_precision", "tau", "rho"):
        sharded, whole = (fit[name] for fit in fits)
        assert abs(sharded["mean"] - whole["mean"]) < (whole["upper"] - whole["lower"]) / 3.92
    assert logged_runs(results) == ["data.csv, whole"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exmaple1": {}}, "'exmaple1' was unexpected"),
        ({"ablations": {"seeds": 0}}, "config.ablations.seeds"),
        ({"recipes": {"paper": {"mixng": "atoms"}}}, "unknown option 'mixng'"),
        ({"study": {"fit": {"fixd": "age"}}}, "config.study.fit: unknown option 'fixd'"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, settings, message):
    assert message in snakemake(copy_project(tmp_path), "-n", settings=settings, status=1)


def test_conda_for_each_rule_is_refused_with_the_route_that_works(tmp_path):
    assert "conda env create" in snakemake(copy_project(tmp_path), "-n", "--use-conda", status=1)


def test_the_rules_are_clean(tmp_path):
    snakemake(copy_project(tmp_path), "--lint", "text")
    subprocess.run([TOOLS / "snakefmt", "--check", "Snakefile", "workflow/rules"], cwd=ROOT, check=True)
