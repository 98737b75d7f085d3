"""Forecasts that depend on the location and the level, and how `validate` shows it."""

import numpy as np
import pandas as pd
import pytest

from ovb import OnlineVB, Subject, validate
from ovb.forecasts._scores import standard_error
from ovb.study._graph import Graph

K = 60
TIMES = np.arange(6.0)
GRAPH = Graph.grid(np.ones(K, bool))


def subject(y, group=None):
    design = pd.DataFrame({"Intercept": 1.0, "time": TIMES[: len(y)]})
    return Subject(y, design, times=TIMES[: len(y)], graph=GRAPH, group=group)


def last_visits(values, groups=None, **options):
    groups = groups or [None] * len(values)
    earlier = [subject(y[:-1], group) for y, group in zip(values, groups, strict=True)]
    fit = OnlineVB("spatial", threads=1, **options).fit(earlier)
    blank = np.full((1, K), np.nan)
    return [fit.forecast(subject(np.vstack([each.y, blank]), each.group)) for each in earlier]


@pytest.mark.parametrize("growth", [1, 4])
def test_intervals_hold_at_each_level_and_even_noise_is_found_even(growth):
    rng = np.random.default_rng(0)
    levels = rng.uniform(0, 30, (50, 1, K))
    values = levels + rng.standard_normal((50, 6, K)) * growth ** (1 - levels / 30)
    forecasts = last_visits(values)
    inside = np.array(
        [(f.lower <= y)[-1] & (y <= f.upper)[-1] for f, y in zip(forecasts, values, strict=True)]
    )
    for band in (levels[:, 0] < 8, levels[:, 0] > 22):
        assert 0.925 < inside[band].mean() < 0.99  # allowing for local slopes makes them a little wide
    sds = np.array([each.sd[-1] for each in forecasts])
    assert growth > 1 or (sds.std() < 0.15 * sds.mean() and np.median([f.degrees for f in forecasts]) > 30)


def test_a_region_that_falls_in_everyone_or_in_one_group_is_forecast():
    rng = np.random.default_rng(0)
    groups = ["a", "b"] * 20
    slopes = np.zeros((40, 1, K))
    slopes[..., :8] = -1
    slopes[1::2, :, 30:38] = -1
    values = rng.normal(0, 1, (40, 1, K)) + TIMES[:, None] * slopes + rng.normal(0, 0.5, (40, 6, K))
    forecasts = last_visits(values, groups, common_space=True, resamples=19)
    errors = np.array([each.mean[-1] for each in forecasts]) - values[:, -1]
    for part in (errors[:, :8], errors[::2, 30:38], errors[1::2, 30:38]):
        assert abs(part.mean()) < 0.3  # of 3 without the maps


def test_validate_names_a_location_whose_intervals_fail_and_counts_nests_once(tmp_path):
    rng = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product([range(30), range(4), list("abcdef")], names=["person", "time", "unit"])
    eye = keys.to_frame(index=False).assign(y=rng.normal(0, 1, len(keys)))
    eye["y"] += eye["person"] + 6 * ((eye["unit"] == "c") & (eye["time"] == 3))
    both = pd.concat([eye.assign(subject=side + eye["person"].astype(str)) for side in "LR"])
    options = {"formula": "1", "outliers": "keep"}
    nested = validate(both, "regression", tmp_path / "out", nested_in="person", **options)
    loose = validate(both, "regression", **options)
    assert nested.table["independent_units"][0] == 30
    assert nested.table["rmse_se"][0] == pytest.approx(np.sqrt(59 / 29) * loose.table["rmse_se"][0], rel=0.05)
    coverage = pd.read_csv(tmp_path / "out/coverage.csv").set_index(["by", "where"])
    assert coverage.loc["level", "values"].sum() == coverage.loc["location", "values"].sum() == 360
    assert coverage.loc["location", "coverage"].idxmin() == "c"
    assert nested._best.too_narrow()[0] == 2


def test_the_standard_error_of_independent_subjects_is_the_usual_one():
    values = np.random.default_rng(0).normal(size=9)
    assert standard_error(values, np.arange(9)) == pytest.approx(values.std(ddof=1) / 3)
