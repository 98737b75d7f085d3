"""The workflow itself, on the quick config, in a scratch folder and with no environment active."""

import copy
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from collections import Counter
from contextlib import closing
from pathlib import Path

import nibabel
import pandas as pd
import pytest
import yaml
from snakemake.utils import update_config

import ovb
from ovb._workflow import home
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import simulate

ROOT = Path(__file__).parents[2]
TOOLS = Path(sys.executable).parent
SMALL = {
    "results": "my results",
    "data": "my data",
    "ablations": {"recipes": ["default"], "orderings": {"sorted": None}, "drift": None},
}
AFTER_ABLATIONS = {"plot_ablations": 1, "answer": 1, "write_report": 1, "track": 2, "all": 1}


def copy_project(folder):
    """A copy whose source a test may edit."""
    for name in ("workflow", "config", "src", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(ROOT / name, folder)
    return folder


def snakemake(folder, *arguments, settings=None, status=0):
    """A run with the quick config. `settings` go on top of it, and of SMALL."""
    merged = copy.deepcopy(SMALL)
    update_config(merged, settings or {})
    (folder / "test.yaml").write_text(yaml.safe_dump(merged))
    cores = [] if any(argument.startswith("-") for argument in arguments) else ["--cores", "2"]
    command = [TOOLS / "snakemake", *arguments, *cores, "--configfile", "config/quick.yaml", "test.yaml"]
    # Dry runs see the copy of the source. Real ones use the installed package, whose kernels are compiled.
    source = folder / "src" if "-n" in arguments else Path(ovb.__file__).parents[1]
    environment = os.environ | {"PATH": os.defpath, "PYTHONPATH": str(source)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=1800)
    output = done.stdout + done.stderr
    assert done.returncode == status, output[-6000:]
    return output


def planned(folder, *targets, **settings):
    """The number of jobs of each rule that would run."""
    output = snakemake(folder, *targets, "-n", settings=settings)
    return Counter(re.findall(r"^(?:local)?rule (\w+):", output, re.MULTILINE))


def planned_after_editing(folder, name):
    """The same, with a comment added to the module that defines an entry point."""
    path = folder / "src" / f"{home(f'ovb._workflow.{name}').replace('.', '/')}.py"
    source = path.read_bytes()
    path.write_bytes(source + b"# edited\n")
    jobs = planned(folder)
    path.write_bytes(source)
    return jobs


def logged_runs(results):
    with closing(sqlite3.connect(results / "mlflow.db")) as store:
        rows = store.execute("SELECT name, status FROM runs WHERE lifecycle_stage = 'active'").fetchall()
    assert {status for _, status in rows} == {"FINISHED"}
    return sorted(name for name, _ in rows)


def recorded_runs(results):
    return sorted(json.loads(path.read_text())["name"] for path in results.rglob("run.json"))


def test_the_quick_workflow(tmp_path):
    """One test, because the checks share a run of minutes."""
    folder = copy_project(tmp_path)
    snakemake(folder)
    check_results(folder, folder / "my results")
    check_runs(folder / "my results")
    check_that_a_new_discount_fits_only_its_cells(folder)
    check_that_a_style_refits_nothing(folder)
    check_that_the_statistics_segment_no_knee(folder)
    check_snakemakes_own_report(folder)
    check_that_moved_results_notice_a_changed_config(folder)
    check_that_one_target_leaves_no_old_report(folder)


def check_results(folder, results):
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
    assert len(sources) >= 18 and set(sources) == {"data:image/png;base64"}
    assert re.findall(r"figcaption>[^<]*paper&#39;s figure (\d)", page) == list("123456789")
    assert (
        page.index("Not reproduced") < page.index("<img") < page.index("figure 9") < page.index('id="pigs"')
    )
    assert not re.search(r"\bnan\b", re.sub(r'src="[^"]*"', "", page))
    first = pd.read_csv(results / "example1/fits.csv", index_col="recipe").loc["default"]
    assert first["main_clusters"] == 2 and first["noise_precision"] == pytest.approx(7, rel=0.1)
    record = json.loads((results / "example2/fits/small-default/default_small_face/run.json").read_text())
    assert record["parameters"]["threads"] == 2
    assert not list((folder / "my data").rglob("example2-*"))

    patch = pd.read_csv(results / "patch/scores.csv", index_col="term").loc["time"]
    assert patch["found_fdr"] > 0.8 * patch["planted"] > 0 and patch["false_fwe"] <= 1
    assert pd.read_csv(results / "patch/subtypes.csv")["adjusted_rand_index"][0] > 0.9
    knee = pd.read_csv(results / "knee/fits/default/comparison.csv")
    assert len(knee) == 12 and (knee["lower"] < knee["upper"]).all()
    assert "kg a week (95% interval" in page


def check_runs(results):
    runs = logged_runs(results)
    assert {"default (pigs)", "synthetic (patch)"} <= set(runs)
    assert runs == recorded_runs(results) and len(set(runs)) == len(runs) > 40
    with closing(sqlite3.connect(results / "mlflow.db")) as store:
        children = "SELECT run_uuid FROM tags WHERE key = 'mlflow.parentRunId'"
        parents = store.execute(f"SELECT name FROM runs WHERE run_uuid NOT IN ({children})").fetchall()
        (points,) = store.execute(
            "SELECT count(*) FROM metrics JOIN runs USING (run_uuid) WHERE key = 'stream/distance_truth' "
            "AND name = 'default, h=1/l, shuffled, seed 0 (ablations)'"
        ).fetchone()
    experiments = [path.name for path in results.glob("answers/*/*/")]
    assert sorted(name.rpartition("(")[2][:-1] for (name,) in parents) == sorted(experiments)
    assert points >= 20
    assert all(
        list(results.glob(f"mlflow-artifacts/**/{name}")) for name in ("claims.csv", "grid.png", "fit.png")
    )


def check_that_a_new_discount_fits_only_its_cells(folder):
    jobs = planned(folder, ablations={"discounts": ["none", "1/l", "(10+l)^-0.7"]})
    assert jobs == {"fit_ablations": 1} | AFTER_ABLATIONS


def check_that_a_style_refits_nothing(folder):
    jobs = planned_after_editing(folder, "figure")
    assert {"plot_example2", "answer", "write_report"} <= set(jobs)
    assert all(re.fullmatch(r"plot_\w+|knee_figure|answer|track|write_report|all", rule) for rule in jobs), (
        jobs
    )


def check_that_the_statistics_segment_no_knee(folder):
    jobs = planned_after_editing(folder, "FitOptions")
    assert {rule for rule in jobs if rule.startswith("knee")} == {"knee_fit", "knee_figure"}
    assert jobs["fit_ablations"] == 3


def check_snakemakes_own_report(folder):
    snakemake(folder, "--report", "snakemake.zip")
    names = {Path(name).name for name in zipfile.ZipFile(folder / "snakemake.zip").namelist()}
    assert {"claims.csv", "grid.png", "table1.csv"} <= names


def check_that_moved_results_notice_a_changed_config(folder):
    (folder / "my results").rename(folder / "moved")
    jobs = planned(folder, results="moved", ablations={"drift": 1.0})
    assert jobs == {"fit_ablations": 2} | AFTER_ABLATIONS | {"track": 8}  # each tells the store its new place
    (folder / "moved").rename(folder / "my results")


def check_that_one_target_leaves_no_old_report(folder):
    page, runs = folder / "my results/report.html", logged_runs(folder / "my results")
    assert "No discount was tried" not in page.read_text(encoding="utf-8")
    output = snakemake(folder, "ablations", settings={"ablations": {"discounts": ["none"]}})
    assert "fit_ablations" not in output
    assert "No discount was tried" in page.read_text(encoding="utf-8")
    (new,) = Counter(logged_runs(folder / "my results")) - Counter(runs)
    assert new.startswith("spatial; none;") and len(logged_runs(folder / "my results")) == len(runs) + 1


def test_the_quick_config_writes_beside_the_full_results(tmp_path):
    quick = yaml.safe_load((ROOT / "config/quick.yaml").read_text())
    rows = snakemake(
        copy_project(tmp_path), "--summary", settings={key: quick[key] for key in ("results", "data")}
    )
    outputs = [row.split("\t")[0] for row in rows.splitlines() if "\tmissing\t" in row]
    assert len(outputs) > 50
    assert all(path.startswith(("results/quick/", "data/quick/")) for path in outputs)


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
    assert {"data.csv, in shards", "data.csv, whole"} <= set(logged_runs(results))

    first, second, *_ = sorted((tmp_path / "my study").rglob("s0*.nii*"))
    shutil.copyfile(first, second)
    jobs = planned(folder, "study", study={"data": data, "shards": 1, "fit": options})
    assert jobs == {"study_whole": 1, "answer": 1, "track": 1, "study": 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ablations": {"seeds": 0}}, "config.ablations.seeds"),
        ({"study": {"fit": {"fixd": "age"}}}, "config.study.fit: unknown option 'fixd'"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, settings, message):
    assert message in snakemake(copy_project(tmp_path), "-n", settings=settings, status=1)


def test_conda_for_each_rule_is_refused_with_the_route_that_works(tmp_path):
    assert "conda env create" in snakemake(copy_project(tmp_path), "-n", "--use-conda", status=1)
