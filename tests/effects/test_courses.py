import numpy as np
import pytest
from scipy import stats

from ovb.population._courses import mean_design, observed_courses
from ovb.population._sample import Sample


def test_an_observed_course_has_the_t_interval_of_the_subjects():
    values = np.random.default_rng(0).normal(size=(24, 3))
    seen = np.ones((24, 3), bool)
    seen[2:12, 2] = False  # two subjects of group a are left at the last time
    owners, times = np.nonzero(seen)
    a, b = observed_courses(
        times.astype(float), values[seen], owners, Sample.of(["a"] * 12 + ["b"] * 11 + [None])
    )
    assert (a.name, a.times.tolist(), b.times.tolist()) == ("a", [0, 1], [0, 1, 2])
    assert b.mean == pytest.approx(values[12:23].mean(axis=0))
    assert b.band == pytest.approx(np.array(stats.ttest_1samp(values[12:23], 0).confidence_interval()))


@pytest.mark.parametrize("regular", [True, False])
def test_a_course_holds_covariates_fixed_though_the_old_drop_out(regular):
    rng = np.random.default_rng(0)
    age = rng.normal(60, 10, 80)
    owners = np.repeat(np.arange(80), np.where(age > 60, rng.integers(1, 3, 80), 5))
    times = np.arange(len(owners)) - np.searchsorted(owners, owners) + 0.0
    times += (not regular) * (times > 0) * rng.uniform(0, 0.9, len(times))
    dose = rng.normal(size=len(times))
    columns = [times**0, times, np.sin(times), age[owners], age[owners] * times, age[owners] + times, dose]
    design = mean_design(times, np.column_stack(columns), owners)
    t = design.times
    assert (t[0], t[-1]) == (0, times.max())
    expected = np.column_stack([t**0, t, np.sin(t), age.mean() + 0 * t, age.mean() * t])
    assert design.rows[:, :5] == pytest.approx(expected)
    assert np.ptp(design.rows[:, 5:], axis=0) == pytest.approx(0)
    assert design.with_time.tolist() == [False] * 5 + [True, False]
