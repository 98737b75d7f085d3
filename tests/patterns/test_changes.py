"""Change maps, and each subject's own coefficients."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from command import ovb
from scipy import stats

from ovb import OnlineVB, Subject
from ovb._estimator import individuals
from ovb.study._subject import Design

TIMES = np.array([0, 0.5, 1.5, 2, 3, 4])
LINE = pd.DataFrame({"Intercept": 1.0, "time": TIMES})


def study(slopes, shift_sd=0.0):
    """Noise is three times as large at the lowest level as at the highest."""
    rng = np.random.default_rng(0)
    levels = rng.uniform(10, 30, slopes.shape)
    noise = rng.standard_normal((len(TIMES), *slopes.shape)) * 3 ** ((30 - levels) / 20)
    y = levels + TIMES[:, None, None] * slopes + noise + rng.normal(0, shift_sd, (len(TIMES), len(slopes), 1))
    return [Subject(y[:, i], LINE, times=TIMES) for i in range(len(slopes))], levels


def maps_of(subjects):
    fit = individuals(OnlineVB("regression", threads=1).fit(subjects))
    maps = [fit.changes(each)[0] for each in subjects]
    return {
        name: np.array([getattr(each, name) for each in maps])
        for name in ("estimate", "se", "lower", "upper", "p", "shrunk")
    }


def test_stable_subjects_are_not_swept_along_and_intervals_hold_at_every_level():
    slopes = np.zeros((60, 80))
    slopes[12:] = -1
    slopes[12:, :8] = -4
    subjects, levels = study(slopes, shift_sd=0.5)
    found = maps_of(subjects)
    covered = (found["lower"] <= slopes) & (slopes <= found["upper"])
    assert (found["p"][:12] < 0.05).mean() < 0.07
    for part in (levels < 15, levels > 25, slopes == -4):
        assert 0.91 < covered[part].mean() < 0.98
    assert np.mean((found["shrunk"] - slopes) ** 2) < 0.4 * np.mean((found["estimate"] - slopes) ** 2)


def test_shifts_of_whole_visits_do_not_hide_a_patch_but_a_clear_common_fall_stays():
    slopes = np.zeros((60, 80))
    slopes[:20, :8] = -2
    subjects = study(slopes, shift_sd=3)[0]
    fit = individuals(OnlineVB("regression", threads=1).fit(subjects))
    maps = [fit.changes(each)[0] for each in subjects]
    assert np.mean([each.se for each in maps]) < 0.85  # least squares has 1.03
    assert np.mean([each.p < 0.05 for each in maps[20:]]) < 0.06
    subjects[-1].y -= 6 * TIMES[:, None]
    assert fit.changes(subjects[-1])[0].estimate.mean() == pytest.approx(-6, abs=1.7)


def test_one_series_gets_the_ordinary_t_test_and_two_visits_get_none():
    rng = np.random.default_rng(0)
    subjects = [Subject(rng.normal(TIMES * rng.normal(), 1), LINE, times=TIMES) for _ in range(20)]
    subjects[1].y[2:] = np.nan
    subjects[2].y[1:] = np.nan
    fit = OnlineVB("regression").fit(subjects)
    own = fit.tables()["subjects"][["time_own", "time_own_se", "time_p"]].to_numpy()
    line = stats.linregress(TIMES, subjects[0].y[:, 0])
    np.testing.assert_allclose(own[0], [line.slope, line.stderr, line.pvalue])
    np.testing.assert_allclose(fit.forecast(subjects[0]).own[:, 1], own[0])
    (changes,) = individuals(fit).changes(subjects[0])
    np.testing.assert_allclose([changes.estimate[0], changes.se[0], changes.p[0]], own[0], rtol=0.02)
    assert np.isnan(own[1:3]).tolist() == [[False, True, True], [True] * 3]


def test_each_label_has_its_own_slope_error_and_map():
    rng = np.random.default_rng(0)
    labels = np.arange(30, dtype=np.int32) // 15
    table = np.concatenate([np.tile(np.eye(2), (6, 1, 1)), TIMES[:, None, None] * np.eye(2)], axis=2)
    design = Design(("C(label)[1]", "C(label)[2]", "C(label)[1]:time", "C(label)[2]:time"), table, labels)
    shifts = rng.normal(0, [0.1, 2], (20, 6, 2))[..., labels]
    subjects = [Subject(each + rng.normal(0, 1, (6, 30)), design, times=TIMES) for each in shifts]
    fit = OnlineVB("regression").fit(subjects)
    for label, changes in enumerate(individuals(fit).changes(subjects[0])):
        line = stats.linregress(TIMES, subjects[0].y[:, labels == label].mean(axis=1))
        np.testing.assert_allclose(
            fit.posterior_.own[:, 0, 2 + label], [line.slope, line.stderr, line.pvalue]
        )
        assert changes.term == design.names[2 + label]
        assert np.array_equal(np.isfinite(changes.p), labels == label)


@pytest.mark.parametrize("kind", ["table", "images"])
def test_a_fit_and_a_prediction_write_the_same_maps(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_: [])
    slopes = np.zeros((8, 12))
    slopes[3, 4] = -8
    rows = []
    for number, subject in enumerate(study(slopes)[0]):
        for time, y in zip(TIMES, subject.y, strict=True):
            keys = {"subject": f"s{number}", "time": time}
            if kind == "table":
                rows += [keys | {"unit": f"u{k}", "y": value} for k, value in enumerate(y)]
            else:
                rows.append(keys | {"image": f"{len(rows)}.nii"})
                nibabel.Nifti1Image(y.reshape(3, 4, 1), np.eye(4)).to_filename(rows[-1]["image"])
    pd.DataFrame(rows).to_csv("data.csv", index=False)
    assert ovb("fit data.csv --model regression --formula '1 + time' --maps --out fit --quiet") == 0
    assert ovb("predict fit data.csv --maps --out new --quiet") == 0
    assert "The subjects who change most" in Path("fit/report.html").read_text("utf-8")
    if kind == "table":
        table = pd.read_csv("fit/maps/changes.csv")
        pd.testing.assert_frame_equal(table, pd.read_csv("new/maps/changes.csv"))
        assert " ".join(table) == "subject unit term estimate se lower upper p p_fdr shrunk"
        assert table.loc[table["p_fdr"].idxmin(), ["subject", "unit"]].tolist() == ["s3", "u4"]
    else:
        name = pd.read_csv("new/maps/images.csv", index_col="subject").loc["s3", "time_estimate"]
        ours, theirs = (nibabel.load(Path(out, "maps", name)).get_fdata().ravel() for out in ("fit", "new"))
        assert np.array_equal(ours, theirs) and ours.argmin() == 4
