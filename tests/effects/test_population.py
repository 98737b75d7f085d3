"""Population effects against dense algebra, SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from ovb import InputError
from ovb.population._gls import fit_groups
from ovb.population._population import (
    Regressions,
    check_reference,
    estimate_effects,
    fixed_coefficients,
    mean_effects,
)


def study(n=30, seed=0):
    """Unbalanced growth curves with unit noise, in groups a and b."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(1, 6, n))
    table = pd.DataFrame({"subject": subject, "one": 1.0, "time": rng.uniform(0, 4, len(subject))})
    table["b"] = (subject % 3 == 0) * 1.0
    table["b:time"] = table.b * table.time
    table["age"], table["dose"] = rng.normal(50, 8, n)[subject], rng.normal(size=len(subject))
    level, slope = rng.normal(0, 2, n)[subject], rng.normal(1, 0.7, n)[subject]
    table["y"] = level + slope * table.time + table.b + 0.1 * table.age + rng.normal(size=len(subject))
    return table


def regressions_of(table, own=("one", "time"), fixed=()):
    x, g = table[[*own, *fixed]].to_numpy(), len(own)
    starts = np.flatnonzero(np.diff(table.subject, prepend=-1))
    precision = np.add.reduceat(x[:, :, None] * x[:, None, :], starts)
    origin = np.random.default_rng(1).normal(size=(len(starts), g)) / np.abs(x[:, :g]).max(axis=0)
    linear = np.add.reduceat(x * table.y.to_numpy()[:, None], starts)
    linear -= np.einsum("nqg,ng->nq", precision[:, :, :g], origin)
    groups = ["b" if b else "a" for b in table.b.to_numpy()[starts]]
    return Regressions(tuple(own), tuple(fixed), origin, precision, linear), groups


def rows_of(table, own=("one", "time"), fixed=(), grouped=True, reference=None):
    regressions, groups = regressions_of(table, own, fixed)
    effects = estimate_effects(regressions, groups if grouped else [None] * len(groups), reference)
    return {(row.term, row.group): row for row in effects.rows}, effects


def working_covariance(regressions, members):
    fit = fit_groups(regressions, members, np.zeros(len(regressions.fixed), bool))
    back = np.linalg.inv(fit.identification.projections[0])
    return back @ fit.spreads[0] @ back.T


def test_rows_match_dense_cr2_and_bell_mccaffrey():
    table = study()
    rows, effects = rows_of(table, fixed=("age", "dose"))
    regressions, groups = regressions_of(table, fixed=("age", "dose"))
    spread = working_covariance(regressions, [np.flatnonzero(np.array(groups) == name) for name in "ab"])
    z = table[["one", "time"]].to_numpy()
    same = table.subject.to_numpy()[:, None] == table.subject.to_numpy()
    whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(z)) + same * (z @ spread @ z.T)))
    x, y = (
        whiten @ table[["one", "time", "b", "b:time", "age", "dose"]].to_numpy(),
        whiten @ table.y.to_numpy(),
    )
    solver = np.linalg.pinv(x)
    residual = np.eye(len(y)) - x @ solver
    adjust = linalg.fractional_matrix_power(residual * same, -0.5).real
    owner = pd.get_dummies(table.subject).to_numpy(float)
    keys = [("one", "a"), ("time", "a"), ("one", "b - a"), ("time", "b - a"), ("age", "all"), ("dose", "all")]
    for key, weights in zip(keys, solver, strict=True):
        influence = (owner * (adjust @ weights)[:, None]).T @ residual
        gram, se = influence @ influence.T, np.linalg.norm(influence @ y)
        law = stats.t(np.trace(gram) ** 2 / np.sum(gram**2), weights @ y, se)
        expected = (weights @ y, se, *law.interval(0.95), 2 * min(law.cdf(0), law.sf(0)))
        assert rows[key][2:] == pytest.approx(expected, rel=1e-6)
    assert np.sqrt(effects.fixed_cov.diagonal()) == pytest.approx([rows[key].se for key in keys[4:]])
    assert fixed_coefficients(regressions, groups) == pytest.approx([rows[key].estimate for key in keys[4:]])


def test_the_working_covariance_is_reml():
    import statsmodels.formula.api as smf

    table = study(80)
    peer = smf.mixedlm("y ~ time + age", table, groups="subject", re_formula="~time").fit()
    table["y"] /= np.sqrt(peer.scale)
    spread = working_covariance(regressions_of(table, fixed=("age",))[0], [np.arange(80)])
    assert spread == pytest.approx(peer.cov_re.to_numpy() / peer.scale, abs=0.05, rel=0.03)


@pytest.mark.parametrize("n", [2, 9, 5000])
def test_a_mean_gets_students_interval(n):
    values = np.random.default_rng(0).normal(size=n)
    (row,), warnings = mean_effects("v", np.append(values, np.nan), [None] * (n + 1))
    test = stats.ttest_1samp(values, 0)
    assert (row.lower, row.upper, row.p) == pytest.approx(
        (*test.confidence_interval(), test.pvalue), rel=1e-3
    )
    assert not warnings


def test_all_is_the_mean_over_everyone_with_or_without_a_group():
    values = np.random.default_rng(0).normal(size=300) + np.repeat([0, 5, 9], 100)
    rows, _ = mean_effects("v", values, ["a"] * 100 + ["b"] * 100 + [None] * 100, "b")
    assert [row.group for row in rows] == ["all", "a", "b", "a - b"]
    assert (rows[0].estimate, rows[0].se) == pytest.approx((values.mean(), stats.sem(values)), rel=0.01)
    welch = stats.ttest_ind(values[:100], values[100:200], equal_var=False)
    assert rows[3].estimate / rows[3].se == pytest.approx(welch.statistic)


def test_a_group_seen_once_has_no_slope():
    table = study()
    table = table[(table.b == 0) | ~table.subject.duplicated()]
    table = table.assign(time=table.time * (1 - table.b))
    rows, effects = rows_of(table)
    assert {group for term, group in rows if term == "time"} == {"all", "a"}
    assert ("one", "b - a") in rows and np.isnan(effects.means["b"][1])
    assert rows["time", "all"][2:] == pytest.approx(rows["time", "a"][2:])
    assert len(effects.warnings) == 1 and "'time' is reported for 'b', 'b - a'" in effects.warnings[0]


def test_fixed_terms_that_repeat_the_groups_give_the_same_differences():
    table = study()
    rows, effects = rows_of(table, fixed=("b", "age", "b:time"))
    assert (
        len(effects.warnings) == 1 and "tell 'b', 'b:time' of --fixed from the groups" in effects.warnings[0]
    )
    for fixed, own in (("b", "one"), ("b:time", "time")):
        assert rows[fixed, "all"][2:] == pytest.approx(rows[own, "b - a"][2:], rel=1e-6)
        assert rows[own, "all"][2:] == pytest.approx(rows[own, "a"][2:], rel=1e-6)
    assert fixed_coefficients(*regressions_of(table, fixed=("b", "age", "b:time"))) == pytest.approx(
        effects.fixed
    )


def test_collinear_terms_are_named_and_still_adjusted_for():
    table = study().assign(months=lambda table: 12 * table.age)
    rows, effects = rows_of(table, fixed=("age", "months"))
    single, _ = rows_of(table, fixed=("age",))
    assert set(single) - set(rows) == {("age", "all")}
    assert rows["one", "b - a"][2:] == pytest.approx(single["one", "b - a"][2:])
    assert "'age', 'months'" in effects.warnings[0]


def test_unix_times_change_only_the_unit():
    table = study()
    rows, _ = rows_of(table, fixed=("age",))
    unix, effects = rows_of(table.assign(time=1.7e9 + 86400 * table.time), fixed=("age",))
    assert not effects.warnings
    for group in ("all", "b - a"):
        assert 86400 * np.array(unix["time", group][2:6]) == pytest.approx(rows["time", group][2:6], rel=1e-4)


def test_one_subject_gives_no_standard_error():
    rows, warnings = mean_effects("v", np.arange(9.0), ["a"] * 8 + ["b"])
    assert [row.group for row in rows] == ["all", "a"] and "'b', 'b - a': too few" in warnings[0]
    rows, effects = rows_of(study().query("subject == 0"), fixed=("dose",))
    assert not rows and effects.warnings and np.isfinite(effects.fixed).all()


def test_without_own_terms_it_is_least_squares():
    table = study()
    rows, _ = rows_of(table, own=(), fixed=("one", "time"))
    assert [row.estimate for row in rows.values()] == pytest.approx(np.polyfit(table.time, table.y, 1)[::-1])
    assert not rows_of(table, own=())[0]


def test_a_large_study_recovers_the_truth():
    rows, _ = rows_of(study(20_000), fixed=("age",))
    for key, truth in {("age", "all"): 0.1, ("one", "b - a"): 1, ("time", "all"): 1}.items():
        row = rows[key]
        assert abs(row.estimate - truth) < 3 * row.se < 0.15
        assert (row.upper - row.estimate) / row.se == pytest.approx(1.96, abs=0.002)


def test_courses_lie_on_the_groups_lines():
    table = study()
    table.loc[~table.subject.duplicated(), "time"] = 0
    rows, effects = rows_of(table)
    courses = effects.courses(table[["time", "one", "time"]].to_numpy(), table.subject.to_numpy())
    assert [course.name for course in courses] == ["a", "b"]
    for course in courses:
        level, slope = rows["one", course.name], rows["time", course.name]
        assert course.mean == pytest.approx(level.estimate + slope.estimate * course.times)
        assert course.band[:, 0] == pytest.approx([level.lower, level.upper])


def test_an_unknown_reference_is_refused():
    with pytest.raises(InputError, match=r"'c' is not in the study: the groups are 'a', 'b'"):
        check_reference(["b", "a", None], "c")
