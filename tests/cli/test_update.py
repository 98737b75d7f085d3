"""`--resume` brings a fit up to date with its table, and nothing is lost on the way."""

import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from command import contents, ovb, summary

from ovb import OnlineVB, read_study
from ovb.data.images import _scans

LINES = "--model regression --formula 1+time --threads 1"


pytestmark = pytest.mark.usefixtures("no_figures")


def table(subjects=range(24), visits=4, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        [(f"s{i:02}", t) for i in subjects for t in range(visits)], columns=["subject", "time"]
    )
    number = rows["subject"].str[1:].astype(int)
    rows["group"] = np.where(number % 2, "B", "A")
    rows["site"] = np.array(["x", "y", "z"])[number % 3]
    rows["y"] = 2.0 * (number % 2) + np.sin(number) + 0.5 * rows["time"] + rng.normal(size=len(rows))
    return rows


def fit(rows, options, out="fit"):
    rows.to_csv("data.csv", index=False)
    return ovb(f"fit data.csv {options} --out {out}")


def assert_same(folder, fresh, within=1e-6):
    """Effects agree within so many standard errors, and so do the clusters."""
    ours, theirs = (pd.read_csv(Path(each, "effects.csv")) for each in (folder, fresh))
    assert ours[["term", "group"]].equals(theirs[["term", "group"]])
    assert ((ours["estimate"] - theirs["estimate"]).abs() <= within * theirs["se"]).all()
    ours, theirs = (pd.read_csv(Path(each, "subjects.csv")) for each in (folder, fresh))
    assert ours[["subject", "cluster"]].equals(theirs[["subject", "cluster"]])


def counts(folder="fit"):
    metrics = json.loads(Path(folder, "run.json").read_text())["metrics"]
    return tuple(metrics[f"resumed.{kind}"] for kind in ("added", "changed", "kept"))


@pytest.mark.parametrize("model", ["regression", "temporal", "spatial", "factor"])
def test_new_visits_and_corrections_open_only_their_own_images(model, monkeypatch, capsys):
    rng = np.random.default_rng(1)
    rows = table(range(18)).drop(columns="y")
    rows["image"] = rows["subject"] + "-" + rows["time"].astype(str) + ".nii"
    for name, visits in rows.groupby("subject"):
        number = int(name[1:])
        field = rng.normal(size=(8, 8, 1)).cumsum(axis=0) / 3
        for time, file in zip(visits["time"], visits["image"], strict=True):
            values = (
                8.0 * (number % 3 == 0)
                + rng.normal(0, 0.3)
                + 0.3 * time
                + field
                + rng.normal(size=field.shape)
            )
            nib.Nifti1Image(values, np.eye(4)).to_filename(file)
    options = f"--model {model} --threads 1 --factors 1"
    assert fit(rows[rows["time"] < 3], options) == 0

    grown = [f"s{i:02}" for i in range(0, 18, 3)]
    rows = rows[(rows["time"] < 3) | rows["subject"].isin(grown)].copy()
    rows.loc[rows["subject"] == "s01", "group"] = "A"
    corrected = nib.load("s02-1.nii").get_fdata() + 1
    nib.Nifti1Image(corrected, np.eye(4)).to_filename("s02-1.nii")
    opened, open_image = set(), _scans.open_image
    with monkeypatch.context() as patch:
        patch.setattr(_scans, "open_image", lambda path: opened.add(Path(path).name[:3]) or open_image(path))
        assert fit(rows, f"{options} --resume") == 0
    assert opened == {*grown, "s02"}
    assert "0 subject(s) added, 7 changed, 11 kept, of which 1 in another group" in capsys.readouterr().out
    assert fit(rows, options, "fresh") == 0
    assert_same("fit", "fresh", within=0.1)

    before = contents("fit")
    Path("s02-0.nii").unlink()
    os.utime("s02-1.nii", (0, 0))
    assert fit(rows, f"{options} --resume") == 2
    assert "1 subject(s) have changed, so their images are needed again" in capsys.readouterr().err
    assert contents("fit") == before


@pytest.mark.parametrize(
    "options",
    [
        f"{LINES} --discount 0.1 --shuffle 3",
        f"{LINES} --fixed site --nested-in site",
        f"{LINES} --family mean-field --mixing atoms",
        "--model regression --formula 1+C(time) --plain",
        "--model regression --formula 1+center(time) --method batch",
    ],
)
def test_a_corrected_table_gives_the_fresh_fit(options):
    rows = table(range(30), visits=5)
    assert fit(rows[(rows["time"] < 4) & (rows["subject"] < "s24")], options) == 0
    rows = rows[(rows["time"] < 4) | (rows["subject"] < "s03")].copy()
    rows.loc[rows["subject"] == "s05", "y"] += 3
    rows.loc[rows["subject"] == "s06", "y"] = np.nan
    rows.loc[rows["subject"] == "s07", "group"] = "A"
    assert fit(rows, f"{options} --resume") == 0
    assert fit(rows, options, "fresh") == 0
    assert_same("fit", "fresh", within=1e-3)
    assert counts()[:2] == ((6, 23) if "center" in options else (6, 4))


def test_a_table_of_only_new_subjects_is_coded_as_the_fit_was():
    rows, options = table(range(30)), f"{LINES} --fixed site"
    new = (rows["subject"] >= "s18") & (rows["site"] != "x")  # so that their first level is another
    assert fit(rows[~new], options) == 0
    assert fit(rows[new], f"{options} --resume") == 0
    assert fit(pd.concat([rows[~new], rows[new]]), options, "fresh") == 0
    assert_same("fit", "fresh")


def test_a_table_of_only_the_new_visits_is_refused(capsys):
    rows = table(visits=6)
    assert fit(rows[rows["time"] < 4], LINES) == 0
    assert fit(rows[rows["time"] >= 4], f"{LINES} --resume") == 2
    assert "list all of a subject's visits" in capsys.readouterr().err


def test_python_updates_a_saved_fit_too():
    rows = table()
    OnlineVB("regression").fit(read_study(rows, "regression", formula="1 + time")).save("fit.npz")
    study = read_study(rows.assign(time=12 * rows["time"]), "regression", formula="1 + time")
    updated = OnlineVB("regression").fit(study, checkpoint="fit.npz", resume=True)
    assert updated.posterior_.effects == OnlineVB("regression").fit(study).posterior_.effects


@pytest.mark.parametrize("name", ["subjects.csv", "figures/subjects.csv", "link.csv"])
def test_no_input_is_written_over(name):
    rows = table()
    Path("figures").mkdir()
    rows[["subject", "site"]].drop_duplicates().to_csv(
        "subjects.csv" if "link" in name else name, index=False
    )
    if "link" in name:
        Path(name).symlink_to("subjects.csv")
    before = Path(name).read_bytes()
    status = fit(rows.drop(columns="site"), f"{LINES} --join {name} --fixed site", ".")
    assert Path(name).read_bytes() == before
    assert status == (0 if "/" in name else 2)


class Killed(BaseException):
    """Stands for a signal. What cleans up after it is undone, by a copy of the folder as it then was."""


@pytest.mark.parametrize("seed", range(4))
def test_any_history_ends_at_the_fresh_fit_or_a_refusal(seed, monkeypatch):
    """Subjects are added and corrected, and runs fail or are killed as they rename a file, in any order."""
    monkeypatch.setattr("ovb.storage._checkpoints._CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("ovb.storage._checkpoints._CHECKPOINT_SHARE", 1e9)
    rng = np.random.default_rng(seed)
    options = [LINES, f"{LINES} --discount 0.05", "--model temporal", "--model regression"][seed % 4]
    options += " --quiet"
    rows, rename = table(range(12), seed=seed), Path.replace
    assert fit(rows, options) == 0

    def interrupted(given, flags, error):
        left = iter(range(rng.integers(14)))

        def failing(source, target):
            if next(left, None) is None:
                shutil.copytree("fit", "as-killed")
                raise error
            return rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", failing)
            try:
                fit(given, f"{options} {flags}")
            except Killed:
                shutil.rmtree("fit")
                shutil.move("as-killed", "fit")
        shutil.rmtree("as-killed", ignore_errors=True)

    for _ in range(6):
        known = rows["subject"].unique()
        chosen = rows["subject"] == rng.choice(known)
        new = table(range(len(known), len(known) + 6), seed=int(rng.integers(99)))
        change = rng.choice(["add", "add alone", "correct", "regroup", "visit"])
        if change.startswith("add"):
            rows = pd.concat([rows, new], ignore_index=True)
        elif change == "correct":
            rows.loc[chosen, "y"] += 1
        elif change == "regroup":
            rows.loc[chosen, "group"] = "A"
        else:
            visit = rows[chosen].iloc[-1:].assign(time=lambda row: row["time"] + 1)
            rows = pd.concat([rows, visit], ignore_index=True)
        given = new if change == "add alone" else rows
        if rng.random() < 0.7:
            error = Killed() if rng.random() < 0.5 else OSError(28, "No space left on device")
            interrupted(given, "--resume" if change == "add alone" else rng.choice(["--resume", ""]), error)
            assert len(OnlineVB.load("fit/posterior.npz").posterior_.subjects) >= len(known)
        assert fit(given, f"{options} --resume") == 0
        assert Path("data.csv").read_text() == given.to_csv(index=False)
        assert fit(rows, options, "fresh") == 0
        assert_same("fit", "fresh", within=1e-3)


def test_a_failed_run_without_resume_does_not_outrank_the_finished_fit(monkeypatch, capsys):
    rows = table(range(32))
    new = rows["subject"] >= "s24"
    assert fit(rows[~new], LINES) == 0

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("ovb.runs._run.write_result", full_disk)
        assert fit(rows[new], LINES) != 0
    assert fit(rows[new], f"{LINES} --resume") == 0
    assert "goes on from the finished fit" in capsys.readouterr().err
    assert summary("fit")["subjects"] == 32


def test_a_new_visit_may_bring_a_new_label():
    rows = table()
    labelled = rows.assign(time="m" + (6 * rows["time"]).astype(str))
    assert fit(labelled[rows["time"] < 3], f"{LINES} --times m0=0,m6=1,m12=2") == 0
    assert fit(labelled, f"{LINES} --times m0=0,m6=1,m12=2,m18=3 --resume") == 0
    assert fit(rows, LINES, "fresh") == 0
    assert_same("fit", "fresh")
