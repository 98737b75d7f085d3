"""Effects, tests, maps, densities, courses and forecasts are held against each other, over options."""

import numpy as np
import pandas as pd
import pytest

import ovb
from ovb import Graph, InputError, OnlineVB, Subject

UNITS = 6
LINE = Graph.from_adjacency(np.eye(UNITS, k=1) + np.eye(UNITS, k=-1))


def subject(y, times, group, fixed, **names):
    design = {"Intercept": np.ones(len(times)), "time": times}
    return Subject(y, design, times=times, group=group, fixed=fixed or None, graph=LINE, **names)


def covariates(kind, group, age):
    return {"none": {}, "age": {"age": age}, "twice": {"age": age, "treated": float(group == "b")}}[kind]


def study(rng, fixed, nested, dropout):
    """A drifting stream of three groups, with one stray code."""
    subjects = []
    for i in range(48):
        group, age = "abc"[i % 3], rng.normal(50, 8)
        times = np.append(0, np.sort(rng.uniform(0.5, 4, 3)))
        mean = 3 * (group == "b") + i / 20 + 0.1 * age + rng.normal() + rng.normal(1, 0.4) * times
        y = mean[:, None] + rng.normal(size=UNITS) + rng.normal(0, 0.5, (4, UNITS))
        y[1, 2] = 9999 if i == 40 else y[1, 2]
        end = 2 if dropout and group == "c" and mean[1] > mean[0] + 1 else 4
        names = {"name": f"s{i}", "nested_in": f"p{i // 2}" if nested else None}
        subjects.append(subject(y[:end], times[:end], group, covariates(fixed, group, age), **names))
    return subjects


@pytest.mark.parametrize("seed", range(8))
def test_the_outputs_agree(seed, tmp_path):
    rng = np.random.default_rng(seed)
    model = ("regression", "spatial", "regression", "temporal")[seed % 4]
    fixed = ("none", "age", "twice")[seed % 3]
    subjects = study(rng, fixed, nested=rng.random() < 0.5, dropout=rng.random() < 0.5)
    options = [{}, {"discount": 0.05}, {"method": "batch"}, {"shuffle": 1, "discount": "1/l"}][
        rng.integers(4)
    ]
    at_3 = "Intercept@c + 3*time@c - Intercept@b - 3*time@b"
    reference = str(rng.choice(["a", "c"]))
    made = OnlineVB(model, common_space=True, resamples=19, contrast=at_3, reference=reference, **options)
    made.fit(subjects).save(tmp_path / "fit.npz")
    fit = OnlineVB.load(tmp_path / "fit.npz")
    posterior = fit.posterior_
    rows = {(row.term, row.group): row for row in posterior.effects if row.term != "log theta"}

    assert ovb.contrast(fit, at_3).iloc[0].tolist() == pytest.approx(list(rows[at_3, "contrast"]))
    assert [outlier[:3] for outlier in posterior.outliers] == [("s40", 1, 2)]
    assert fit.effect_maps_.keys() == rows.keys()
    for key, found in fit.effect_maps_.items():
        assert found.estimate.mean() == pytest.approx(rows[key].estimate, abs=0.05 * rows[key].se)
    for group, law in posterior.predictive.items():
        assert law.weights @ law.means == pytest.approx(
            [rows[term, group].estimate for term in ("Intercept", "time")]
        )

    # With a group given twice, age's row is not adjusted for the other groups, and the courses are.
    near = 0.05 if fixed == "twice" else 1e-6
    courses = {course.name: course for course in posterior.courses}
    for group, course in courses.items():
        assert np.diff(course.mean) / np.diff(course.times) == pytest.approx(rows["time", group].estimate)
        gap = rows["Intercept", group].estimate - rows["Intercept", "a"].estimate
        assert course.mean[0] - courses["a"].mean[0] == pytest.approx(gap)
        age = np.mean([each.design.fixed[0, 0, 0] for each in subjects]) if fixed != "none" else 0
        new = subject(
            np.full((len(course.times), UNITS), np.nan), course.times, group, covariates(fixed, group, age)
        )
        assert fit.forecast(new).mean.mean(axis=1) == pytest.approx(course.mean, abs=near)


def series(rng, count, slope, group, visits=4):
    times = np.arange(float(visits))
    design = {"Intercept": np.ones(visits), "time": times}
    draws = rng.normal(size=(count, 1)) + rng.normal(slope, 0.2, (count, 1)) * times
    return [Subject(y + rng.normal(0, 0.3, visits), design, times=times, group=group) for y in draws]


def asked(y, group):
    times = np.arange(float(len(y)))
    return Subject(y, {"Intercept": np.ones(len(y)), "time": times}, times=times, group=group)


def test_a_subject_seen_once_is_forecast_along_its_groups_slope():
    rng = np.random.default_rng(0)
    fit = OnlineVB("regression").fit(series(rng, 40, 0, "a") + series(rng, 40, 0.5, "b"))
    slopes = [np.diff(fit.forecast(asked([0, np.nan, np.nan], group)).mean[1:, 0])[0] for group in "ab"]
    assert slopes == pytest.approx([0, 0.5], abs=0.12)


def test_a_slope_that_a_group_lacks_gets_no_number_anywhere():
    rng = np.random.default_rng(1)
    fit = OnlineVB("regression").fit(series(rng, 30, 1, "a") + series(rng, 20, 0, "once", visits=1))
    tables = fit.tables()
    assert tables["effects"].query("term == 'time'").group.tolist() == ["all", "a"]
    assert set(tables["predictive"].query("coefficient == 'time'").group) == {"all", "a"}
    assert tables["tests"].test.tolist() == ["Intercept"]
    assert [course.times.tolist() for course in fit.posterior_.courses] == [[0, 1, 2, 3], [0]]
    with pytest.raises(InputError, match="'once' cannot estimate 'time'"):
        fit.predictive_density("time", [0], "once")
    for y, known in {(np.nan, np.nan): [1, 0], (0.5, np.nan): [1, 0], (0.5, 1, np.nan): [1, 1, 1]}.items():
        assert np.isfinite(fit.forecast(asked(y, "once")).mean[:, 0]).tolist() == known


@pytest.mark.parametrize("regular", [True, False])
def test_age_at_the_visit_gets_a_warning_and_age_at_baseline_none(regular):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"subject": np.repeat(np.arange(40), 5), "time": np.tile(np.arange(5) / 2, 40)})
    table["time"] += (not regular) * rng.uniform(0, 0.4, 200)
    table["baseline"] = rng.normal(60, 9, 40)[table.subject]
    table["age"] = np.floor(table.baseline + table.time)
    table["y"] = rng.normal(size=40)[table.subject] - 0.4 * table.time + rng.normal(0, 0.3, 200)
    for fixed, expected in {"age": 1, "baseline * time + I(time**2)": 0}.items():
        fit = OnlineVB("regression").fit(ovb.read_study(table, "regression", formula="1 + time", fixed=fixed))
        assert sum("'age' of --fixed runs with time" in each for each in fit.posterior_.warnings) == expected
        assert len(fit.posterior_.warnings) == expected


@pytest.mark.parametrize("options", [{"plain": True}, {"family": "mean-field"}, {"patterns": 1}])
def test_other_kinds_of_fit_have_maps_that_average_to_a_row(options):
    subjects = study(np.random.default_rng(0), "none", nested=False, dropout=True)[:40]
    fit = OnlineVB("regression", common_space=True, resamples=19, **options).fit(subjects)
    effects = fit.posterior_.effects or OnlineVB("regression").fit(subjects).posterior_.effects
    rows = {(row.term, row.group): row.estimate for row in effects if "pattern" not in row.term}
    averages = {key: found.estimate.mean() for key, found in fit.effect_maps_.items()}
    assert averages == pytest.approx(rows, abs=1e-3)


def test_a_discount_lets_rows_densities_and_maps_follow_a_drift():
    rng = np.random.default_rng(3)
    late = np.array([0, 0, 0, 0, 0, 12])
    subjects = [
        Subject(
            rng.normal(size=(2, UNITS)) + rng.normal() + late * (i >= 100), np.ones((2, 1)), group="ab"[i % 2]
        )
        for i in range(200)
    ]
    fit = OnlineVB("regression", discount=0.05, common_space=True, resamples=19).fit(subjects)
    for group, law in fit.posterior_.predictive.items():
        assert law.weights @ law.means == pytest.approx([2], abs=0.7)
        assert fit.effect_maps_["x0", group].estimate == pytest.approx(late, abs=1)
