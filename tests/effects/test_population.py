"""Population effects against dense algebra, SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from ovb import InputError
from ovb.models._quadratic import Quadratic
from ovb.population._estimation import fit_means, fit_population, fixed_coefficients
from ovb.population._gls import Likelihoods, solve
from ovb.population._sample import Sample, check_reference
from ovb.population._tabulation import design_warnings, effect_rows, joint_tests, term_of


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


def likelihoods_of(table, own=("one", "time"), fixed=(), grouped=True):
    """Also the sample, with the table's `nest`, `weight` and `group` where it has them."""
    x, g = table[[*own, *fixed]].to_numpy(), len(own)
    starts = np.flatnonzero(np.diff(table.subject, prepend=-1))
    precision = np.add.reduceat(x[:, :, None] * x[:, None, :], starts)
    origin = np.random.default_rng(1).normal(size=(len(starts), g)) / np.abs(x[:, :g]).max(axis=0)
    linear = np.add.reduceat(x * table.y.to_numpy()[:, None], starts)
    linear -= np.einsum("nqg,ng->nq", precision[:, :, :g], origin)
    first = table.iloc[starts]
    groups = list(first.get("group", np.where(first.b, "b", "a"))) if grouped else [None] * len(starts)
    weights = first.weight.to_numpy() if "weight" in first else None
    sample = Sample.of(groups, list(first.get("nest", ())), weights)
    return Likelihoods(origin, Quadratic(np.zeros(len(starts)), linear, precision)), sample


def fit_of(table, own=("one", "time"), fixed=(), grouped=True, reference=None):
    return fit_population(*likelihoods_of(table, own, fixed, grouped), tuple(own), tuple(fixed), reference)


def rows_of(table, *design, **options):
    """The effects by (term, group), and the warnings."""
    fit = fit_of(table, *design, **options)
    rows, warnings = effect_rows(fit, fit.rows)
    sample = likelihoods_of(table)[1]
    return {(row.term, row.group): row for row in rows}, warnings + design_warnings(fit, sample, sample.names)


def mean_effects(term, values, groups, reference=None, nests=(), weights=None):
    fit = fit_means(term, values, Sample.of(groups, nests, weights), reference)
    return effect_rows(fit, fit.rows)


def working_covariance(table, **design):
    root = solve(*likelihoods_of(table, **design)).root
    return root @ root.T


def dense_influence(table, columns, fixed):
    """The solver, the whitened y, and for each coefficient the (nests, rows) matrix that gives CR2's u_i."""
    z = table[["one", "time"]].to_numpy()
    same = table.subject.to_numpy()[:, None] == table.subject.to_numpy()
    cov = np.eye(len(z)) + same * (z @ working_covariance(table, fixed=fixed) @ z.T)
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    x = whiten @ table[columns].to_numpy()
    solver = np.linalg.pinv(x)
    residual = np.eye(len(x)) - x @ solver
    owner = pd.get_dummies(table.get("nest", table.subject)).to_numpy(float)
    adjust = linalg.fractional_matrix_power(residual * (owner @ owner.T), -0.5).real
    influence = np.array([(owner * (adjust @ weights)[:, None]).T @ residual for weights in solver])
    return solver, whiten @ table.y.to_numpy(), influence


NESTS = {
    "none": lambda subject: subject,
    "within groups": lambda subject: 3 * (subject // 9) + subject % 3,
    "across groups": lambda subject: subject // 2,
}


@pytest.mark.parametrize("nests", NESTS)
def test_rows_match_dense_cr2_and_bell_mccaffrey(nests):
    table = study(40).assign(nest=lambda table: NESTS[nests](table.subject))
    fixed = ("age", "dose")
    rows, _ = rows_of(table, fixed=fixed)
    solver, y, influences = dense_influence(table, ["one", "time", "b", "b:time", *fixed], fixed)
    keys = [("one", "a"), ("time", "a"), ("one", "b - a"), ("time", "b - a"), ("age", "all"), ("dose", "all")]
    for key, weights, influence in zip(keys, solver, influences, strict=True):
        gram, se = influence @ influence.T, np.linalg.norm(influence @ y)
        df = np.trace(gram) ** 2 / np.sum(gram**2)
        law = stats.t(df, weights @ y, se)
        expected = (weights @ y, se, *law.interval(0.95), 2 * min(law.cdf(0), law.sf(0)), df)
        assert rows[key][2:] == pytest.approx(expected, rel=1e-6)
    gamma = fixed_coefficients(*likelihoods_of(table, fixed=fixed))
    assert gamma == pytest.approx([rows[key].estimate for key in keys[4:]])


@pytest.mark.parametrize("nests", NESTS)
def test_a_joint_test_matches_dense_htz(nests):
    table = study(40).assign(nest=lambda table: NESTS[nests](table.subject))
    fit = fit_of(table, fixed=("age",))
    solver, y, influence = dense_influence(table, ["one", "time", "b", "b:time", "age"], ("age",))
    solver, influence = solver[2:], influence[2:]
    values, scores = solver @ y, influence @ y
    wald = values @ np.linalg.solve(scores @ scores.T, values)
    influence = np.tensordot(linalg.fractional_matrix_power(solver @ solver.T, -0.5), influence, 1)
    g = np.einsum("siv,tjv->ijst", influence, influence)
    eta = 12 / (np.sum(np.einsum("ijss->ij", g) ** 2) + np.einsum("ijst,ijts->", g, g))
    one, time, age = (fit.rows[key] for key in (("one", "b - a"), ("time", "b - a"), ("age", "all")))
    found = fit.joint_test("", np.array([one, time, age, one - 3 * age]))
    assert found.df1 == 3 and 0.97 * eta < found.df2 + 2 <= eta * (1 + 1e-9)
    assert found.f * 3 * (found.df2 + 2) / found.df2 == pytest.approx(wald)


def test_a_joint_test_of_means_is_hotellings():
    values = np.random.default_rng(0).normal(0.3, 1, (12, 3))
    quadratic = Quadratic(np.zeros(12), np.zeros((12, 3)), np.tile(np.eye(3), (12, 1, 1)))
    fit = fit_population(Likelihoods(values, quadratic), Sample.of([None] * 12), ("x", "y", "z"))
    found = fit.joint_test("", np.array(list(fit.rows.values())))
    mean = values.mean(axis=0)
    assert found[1:4] == pytest.approx((12 * mean @ np.linalg.solve(np.cov(values.T), mean) * 9 / 33, 3, 9))


def test_each_term_of_several_columns_is_tested_as_a_whole():
    table = study(60).assign(group=lambda table: np.array(list("abc"))[table.subject % 3])
    sites = ["C(site, levels=[1, 2])[T.(0, 5]]:age", "C(site, levels=[1, 2])[T.x:y]:age"]
    table[sites] = np.random.default_rng(0).normal(size=(len(table), 2))
    fit = fit_of(table, fixed=("dose", *sites))
    tests = joint_tests(fit, effect_rows(fit, fit.rows)[0])
    assert [(test.test, test.df1) for test in tests] == [("one", 2), ("time", 2), (term_of(sites[0]), 2)]
    assert term_of(sites[0]) == "C(site, levels=[1, 2]):age"


def test_copies_of_a_subject_in_one_nest_count_once():
    values = np.random.default_rng(0).normal(size=20) + np.repeat([0, 3], 10)
    groups = ["a"] * 10 + ["b"] * 10
    once, _ = mean_effects("v", values, groups)
    twice, _ = mean_effects("v", np.tile(values, 2), groups * 2, nests=[*map(str, range(20))] * 2)
    assert np.array([row[2:] for row in twice]) == pytest.approx(np.array([row[2:] for row in once]))


def test_a_treated_and_an_untreated_eye_get_the_paired_test():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 15)) + 5 * rng.normal(size=15) + [[0], [1]]
    rows, _ = mean_effects("v", values.ravel(), ["a"] * 15 + ["b"] * 15, nests=[*map(str, range(15))] * 2)
    paired = stats.ttest_rel(*values[::-1])
    assert (rows[3].p, rows[3].df) == pytest.approx((paired.pvalue, 14))
    assert rows[0].se == pytest.approx(stats.sem(values.mean(axis=0)))


def test_few_nests_get_a_warning_that_names_fixed():
    _, warnings = rows_of(study().assign(nest=lambda table: table.subject % 4))
    assert len(warnings) == 1 and "only 4 independent" in warnings[0] and "--fixed" in warnings[0]
    rows, _ = rows_of(study().assign(nest=lambda table: table.b))  # a site for each treatment
    assert not rows


def test_a_discount_gives_the_weighted_mean_and_an_interval_that_covers():
    weights = 0.9 ** np.arange(300)[::-1]
    draws = np.random.default_rng(0).normal(size=(150, 300))
    rows = [mean_effects("v", values, [None] * 300, weights=weights)[0][0] for values in draws]
    assert [row.estimate for row in rows] == pytest.approx(draws @ weights / weights.sum(), abs=1e-7)
    variance = weights @ weights / weights.sum() ** 2
    assert np.mean([row.se**2 for row in rows]) == pytest.approx(variance, rel=0.1)
    assert rows[0].df == pytest.approx((weights @ weights) ** 2 / np.sum(weights**4), rel=0.15)


def test_subjects_who_agree_to_rounding_get_no_test():
    values = np.repeat([0.1 + 0.2, 0.3], 10) + 1e-16 * np.random.default_rng(0).integers(2, size=20)
    rows, warnings = mean_effects("v", values, ["a"] * 10 + ["b"] * 10)
    assert not rows and "agree exactly" in warnings[0]


def test_the_working_covariance_is_reml():
    import statsmodels.formula.api as smf

    table = study(80)
    peer = smf.mixedlm("y ~ time + age", table, groups="subject", re_formula="~time").fit()
    table["y"] /= np.sqrt(peer.scale)
    spread = working_covariance(table, fixed=("age",), grouped=False)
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
    rows, warnings = rows_of(table)
    assert {group for term, group in rows if term == "time"} == {"all", "a"}
    assert ("one", "b - a") in rows
    assert rows["time", "all"][2:] == pytest.approx(rows["time", "a"][2:])
    assert len(warnings) == 1 and "'time' is reported for 'b', 'b - a'" in warnings[0]


def test_fixed_terms_that_repeat_the_groups_give_the_same_differences():
    table = study()
    rows, warnings = rows_of(table, fixed=("b", "age", "b:time"))
    assert len(warnings) == 1 and "tell 'b', 'b:time' of --fixed from the groups" in warnings[0]
    for fixed, own in (("b", "one"), ("b:time", "time")):
        assert rows[fixed, "all"][2:] == pytest.approx(rows[own, "b - a"][2:], rel=1e-6)
        assert rows[own, "all"][2:] == pytest.approx(rows[own, "a"][2:], rel=1e-6)
    assert fixed_coefficients(*likelihoods_of(table, fixed=("b", "age", "b:time"))) == pytest.approx(
        [rows[term, "all"].estimate for term in ("b", "age", "b:time")]
    )


def test_sites_within_groups_give_the_estimates_of_the_two_smaller_models():
    table = study(60)
    table = table.assign(s1=1.0 * (table.subject % 3 == 1), s2=1.0 * (table.subject % 3 == 2))
    rows, _ = rows_of(table, fixed=("s1", "s2", "age"))
    z = table[["one", "time"]].to_numpy()
    same = table.subject.to_numpy()[:, None] == table.subject.to_numpy()
    spread = working_covariance(table, fixed=("s1", "s2", "age"))
    weights = np.linalg.inv(np.eye(len(z)) + same * (z @ spread @ z.T))
    for columns, keys in {
        ("s1", "age", "s2", "one", "time"): [("s1", "all"), ("age", "all")],
        ("b", "b:time", "one", "time", "age"): [("one", "b - a"), ("time", "b - a")],
    }.items():
        x = table[list(columns)].to_numpy()
        expected = np.linalg.solve(x.T @ weights @ x, x.T @ weights @ table.y.to_numpy())
        assert [rows[key].estimate for key in keys] == pytest.approx(expected[:2])


def test_collinear_terms_are_named_and_still_adjusted_for():
    table = study().assign(months=lambda table: 12 * table.age)
    rows, warnings = rows_of(table, fixed=("age", "months"))
    single, _ = rows_of(table, fixed=("age",))
    assert set(single) - set(rows) == {("age", "all")}
    assert rows["one", "b - a"][2:] == pytest.approx(single["one", "b - a"][2:])
    assert "'age', 'months'" in warnings[0]


def test_unix_times_change_only_the_unit():
    table = study()
    rows, _ = rows_of(table, fixed=("age",))
    unix, warnings = rows_of(table.assign(time=1.7e9 + 86400 * table.time), fixed=("age",))
    assert not warnings
    for group in ("all", "b - a"):
        assert 86400 * np.array(unix["time", group][2:6]) == pytest.approx(rows["time", group][2:6], rel=1e-4)


def test_one_subject_gives_no_standard_error():
    rows, warnings = mean_effects("v", np.arange(9.0), ["a"] * 8 + ["b"])
    assert [row.group for row in rows] == ["all", "a"] and "'b', 'b - a': too few" in warnings[0]
    rows, warnings = rows_of(study().query("subject == 0"), fixed=("dose",))
    assert not rows and warnings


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


def test_an_unknown_reference_is_refused():
    with pytest.raises(InputError, match=r"'c' is not in the study: the groups are 'a', 'b'"):
        check_reference(["b", "a", None], "c")
