import numpy as np
import pytest
from scipy import stats

from ovb.population._courses import observed_courses


def test_an_observed_course_has_the_t_interval_of_the_subjects():
    values = np.random.default_rng(0).normal(size=(24, 3))
    seen = np.ones((24, 3), bool)
    seen[2:12, 2] = False  # two subjects of group a are left at the last time
    owners, times = np.nonzero(seen)
    a, b = observed_courses(times.astype(float), values[seen], owners, ["a"] * 12 + ["b"] * 11 + [None], 9)
    assert (a.name, a.times.tolist(), b.times.tolist()) == ("a", [0, 1], [0, 1, 2])
    assert b.mean == pytest.approx(values[12:23].mean(axis=0))
    assert b.band == pytest.approx(np.array(stats.ttest_1samp(values[12:23], 0).confidence_interval()))
