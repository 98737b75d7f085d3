"""NumPy's and pandas' objects keep their meaning, and the estimator follows scikit-learn's conventions."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ovb import InputError, OnlineVB, Subject, read_study

DATES = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([[1.0, -99], [3, 4]], -99),
        np.ma.masked_equal([[1, -99], [3, 4]], -99),
        [np.ma.masked_equal([1, -99], -99), np.ma.array([3, 4])],
        pd.DataFrame({"a": [1, 3], "b": [None, 4]}, dtype="Int64"),
        [[1, None], [3, 4]],
    ],
)
def test_masked_values_are_missing(y):
    np.testing.assert_array_equal(Subject(y).y, [[1, np.nan], [3, 4]])


def test_a_masked_design_is_refused():
    with pytest.raises(InputError, match="not finite"):
        Subject([1, 2], np.ma.masked_equal([[1], [-99]], -99))


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.to_numpy(),
        DATES.date,
        pd.Series(DATES.tz_localize("UTC")),
        DATES.to_period("M"),
        DATES - DATES[0],
    ],
)
def test_dates_become_days(times):
    assert Subject(np.ones(3), times=times).times.tolist() == [0, 31, 60]


@pytest.mark.parametrize("group", [np.nan, pd.NA, None, np.ma.masked])
def test_a_missing_group_is_none(group):
    assert Subject(np.ones(3), group=group).group is None


def test_columns_match_by_name_and_rows_by_index(clean):
    def fit(turned):
        subjects = []
        for number, (_, rows) in enumerate(clean.assign(one=1.0).groupby("subject")):
            design = rows[["time", "one"]][::-1] if turned and number % 3 else rows[["one", "time"]]
            subjects.append(Subject(rows.y, design))
        return OnlineVB("regression", threads=1).fit(subjects).posterior_

    assert fit(True).coefficients == ("one", "time")
    np.testing.assert_array_equal(fit(True).beta_mean, fit(False).beta_mean)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.set_index(["subject", "time"]),
        lambda frame: frame.astype({"subject": "category", "time": "category"}),
        lambda frame: frame.assign(time=pd.to_timedelta(frame.time, "D")),
        lambda frame: frame.assign(time=(DATES[0] + pd.to_timedelta(frame.time, "D")).dt.to_period("D")),
    ],
)
def test_a_frame_reads_as_its_file(change, clean, tmp_path):
    clean.loc[3, "y"] = np.nan
    clean.to_csv(tmp_path / "data.csv", index=False)
    frame = change(clean)
    before = frame.copy()
    studies = [
        read_study(data, "regression", formula="time", fixed="sex") for data in (frame, tmp_path / "data.csv")
    ]
    for own, expected in zip(*(study.series(range(24)) for study in studies), strict=True):
        np.testing.assert_array_equal(own, expected)
    pd.testing.assert_frame_equal(frame, before)


def test_the_conventions_of_scikit_learn(clean):
    study = read_study(clean, "regression", formula="1 + time")
    fit = OnlineVB("regression", threads=1).fit(study)
    clusters = fit.predict(study)
    assert (clusters == clusters[0]).tolist() == [True, False] * 12
    assert fit.predict_proba(study[:3]).shape == (3, 2)
    assert fit.predict(study[1]) == clusters[1]
    assert fit.tables()["subjects"].cluster.tolist() == clusters.tolist()
    for twin in pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit), clone(fit).fit(study):
        assert twin.posterior_.summary() == fit.posterior_.summary()
        twin.partial_fit(Subject(study[0]().y, study[0]().design, name="new"))
    assert len(fit.posterior_.subjects) == 24
    reader = FunctionTransformer(read_study, kw_args={"model": "regression", "formula": "1 + time"})
    assert make_pipeline(reader, clone(fit)).fit(clean).predict(clean).tolist() == clusters.tolist()


def test_what_the_reader_doubts_is_a_warning(clean):
    with pytest.warns(UserWarning, match="'s01' and 'S01'"):
        read_study(clean.replace({"subject": {"s02": "S01"}}), "regression", formula="1")


def test_an_index_of_uneven_dates_is_not_ignored_in_silence(recwarn):
    Subject(pd.Series(np.ones(4), pd.date_range("2020-01-01", periods=4, freq="MS")))
    y = pd.Series(np.ones(3), pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-09"]))
    assert Subject(y, times=y.index).times.tolist() == [0, 1, 8]
    assert not recwarn
    with pytest.warns(UserWarning, match="times=y.index"):
        Subject(y)


def test_categories_are_not_taken_for_numbers():
    with pytest.raises(InputError, match=r"'site' in the design .*holds categories"):
        Subject(np.ones(3), pd.DataFrame({"site": pd.Categorical([1, 2, 3])}))


def test_a_common_space_matches_the_columns_of_y_by_name():
    rng = np.random.default_rng(0)
    frames = [pd.DataFrame(rng.normal([0, 5, 9], size=(2, 3)), columns=list("abc")) for _ in range(8)]
    turned = [frame.iloc[:, ::-1] if place % 2 else frame for place, frame in enumerate(frames)]
    one, other = (
        OnlineVB("regression", common_space=True).fit(map(Subject, own)).posterior_.shared["noise_precision"]
        for own in (frames, turned)
    )
    assert other.mean == pytest.approx(one.mean)
