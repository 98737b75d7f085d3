import shutil
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from command import contents, ovb

from ovb import InputError, OnlineVB, predict, read_study

RELEASED = Path(__file__).parents[1] / "formats/1/result"


def fitted(table, options):
    table.to_csv("study.csv", index=False)
    assert ovb(f"fit study.csv --out fit --quiet {options}") == 0


def predicted(table, options=""):
    table.to_csv("new.csv", index=False)
    assert ovb(f"predict fit new.csv --out out {options}") == 0
    return pd.read_csv("out/predictions.csv")


def test_new_rows_get_the_columns_of_the_fit(lines):
    fitted(lines[lines.time < 4], "--model regression --formula '1 + center(time)' --fixed site")
    new = lines[lines.site == "b"].assign(subject=lambda rows: "new " + rows.subject)  # one level of two
    found = predicted(new.assign(y=new.y.where(new.time < 4)))
    last = new[new.time == 4]
    assert list(found) == ["subject", "time", "unit", "mean", "sd", "lower", "upper"]
    assert found.subject.tolist() == last.subject.tolist() and set(found.time) == {4}
    assert np.abs(found["mean"] - last.truth.to_numpy()).max() < 0.7
    leverage = 1 / 4 + (4 - 1.5) ** 2 / 5  # of time 4, for a line through the times 0 to 3
    assert found["sd"].mean() == pytest.approx(0.2 * np.sqrt(1 + leverage), rel=0.15)
    assert ((found.upper - found.lower) / found["sd"]).between(2 * 1.959, 2 * 2.05).all()
    assert pd.read_csv("out/subjects.csv").noise_sd.mean() == pytest.approx(0.2, rel=0.15)
    assert pd.read_csv("out/subjects.csv").subject.tolist() == last.subject.tolist()


def test_a_subject_without_values_gets_the_population(lines, capsys):
    fitted(lines, "--model regression --formula '1 + time' --fixed site")
    found = predicted(pd.DataFrame({"subject": ["s0", "x"], "time": 2, "site": ["a", "b"], "y": np.nan}))
    middle = lines[lines.time == 2].groupby("site").truth
    assert found["mean"].tolist() == pytest.approx(middle.mean().tolist(), abs=0.5)
    assert found["sd"].tolist() == pytest.approx([middle.std().mean()] * 2, rel=0.3)
    assert "such as 's0', have no value in new.csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "named"),
    [({"site": "c"}, "level 'c' of site"), ({"time": 7}, "level 7 of time"), ({"group": "z"}, "group 'z'")],
)
def test_a_new_level_is_named_and_gets_no_number(lines, capsys, change, named):
    lines["group"] = np.repeat(["p", "q"], 100)
    fitted(lines, "--model regression --formula 1 --fixed 'site + C(time)'")
    lines.head(1).assign(y=np.nan, **change).to_csv("new.csv", index=False)
    assert ovb("predict fit new.csv --out out") == 2
    assert named in capsys.readouterr().err and not Path("out").exists()


def test_units_and_dates_are_written_as_they_were_read(lines):
    dates = (pd.Timestamp("2020-01-01") + pd.to_timedelta(10 * lines.time, "D")).dt.strftime("%Y-%m-%d")
    table = pd.concat(
        [lines.assign(time=dates, unit=unit, y=lines.y + 0.1 * len(unit)) for unit in ("l", "rr")]
    )
    fitted(table, "--model regression --formula '1 + time'")
    new = (
        table[(table.subject == "s3") & (table.time > "2020-01-15")].iloc[1:].copy()
    )  # the first date is gone
    new.iloc[-1, new.columns.get_loc("y")] = np.nan
    assert predicted(new)[["time", "unit"]].to_numpy().tolist() == [["2020-02-10", "rr"]]
    found = predicted(new, "--gaps")
    assert found[["time", "unit"]].to_numpy().tolist() == [["2020-01-21", "l"], ["2020-02-10", "rr"]]
    assert found["mean"].tolist() == pytest.approx(lines.truth[[17, 19]].tolist(), abs=0.7)


def test_images_are_predicted_on_their_own_grid(scans):
    manifest, mask = scans
    fitted(manifest[manifest.time < 3], "--model spatial --formula '1 + time'")
    found = predicted(manifest.head(8).assign(image=manifest.image.where(manifest.time < 3)))
    assert found[["subject", "time"]].to_numpy().tolist() == [["s0", 3], ["s1", 3]]
    truth = nibabel.load("1-3.nii")
    mean, sd, lower, upper = (nibabel.load(Path("out", found[name][1])) for name in found.columns[3:])
    assert np.array_equal(mean.affine, truth.affine) and np.array_equal(sd.get_fdata() > 0, mask)
    y = truth.get_fdata()[mask]
    assert np.abs(mean.get_fdata()[mask] - y).max() < 0.5
    assert np.mean((lower.get_fdata()[mask] < y) & (y < upper.get_fdata()[mask])) > 0.85
    predicted(manifest.head(4))
    assert not list(Path("out").rglob("*.nii.gz"))


def test_a_folder_of_format_1_predicts():
    shutil.copytree(RELEASED, "fit")
    found = predicted(pd.DataFrame({"subject": "x", "time": [3], "y": np.nan}))
    clusters = OnlineVB.load("fit/posterior.npz").posterior_.clusters
    assert found["mean"][0] == pytest.approx(clusters[0].beta_mean[2], abs=0.1)
    with pytest.raises(InputError, match="level 4 of time is new"):
        predict("fit", pd.DataFrame({"subject": "x", "time": [3, 4], "y": [1, np.nan]}))


@pytest.mark.filterwarnings("ignore:every value has a coefficient")
@pytest.mark.parametrize("formula", ["1 + center(time)", "1 + C(time)"])
def test_a_fit_without_a_recipe_refuses_columns_that_it_cannot_rebuild(lines, formula):
    study = read_study(lines, "regression", formula=formula)
    estimator = OnlineVB("regression", plain=True).fit(study, identity=study.identity)
    estimator._extras.pop("recipe", None)
    rows = lines.head(5).assign(y=lines.y.head(4))
    assert predict(estimator, rows).count == 1
    with pytest.raises(InputError, match="run `ovb fit` again"):
        predict(estimator, rows.tail(3))


def test_the_fit_is_not_overwritten(lines, capsys):
    fitted(lines, "--model regression --formula '1 + time'")
    before = contents("fit")
    assert ovb("predict fit study.csv --out fit") == ovb("validate study.csv --model temporal --out fit") == 2
    assert capsys.readouterr().err.count("holds a result of `ovb fit`") == 2 and contents("fit") == before
    assert predicted(lines).empty and "nothing was predicted" in capsys.readouterr().err


def test_forecasts_are_logged_on_request(lines, monkeypatch):
    logged = []
    monkeypatch.setattr("ovb.tracking._mlflow.log_runs", lambda folders, uri: logged.extend(folders))
    fitted(lines, "--model regression --formula '1 + time'")
    predicted(lines.tail(1).assign(y=np.nan), "--track sqlite:///runs.db")
    assert ovb("validate study.csv --model regression --out scores --track sqlite:///runs.db") == 0
    assert logged == [Path("out"), Path("scores")]
