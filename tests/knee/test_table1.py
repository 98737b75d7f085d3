"""The rank tests, against enumeration and under the null."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from ovb import InputError
from ovb.knee._table1 import compare_groups, write_table1


def medians(rng, oa, no_oa, visits=(0,)):
    groups = ["OA"] * oa + ["no OA"] * no_oa
    frame = pd.DataFrame([(n, visit, group) for n, group in enumerate(groups) for visit in visits])
    frame.columns = ["subject", "visit", "group"]
    return frame.assign(**{name: rng.lognormal(size=len(frame)) for name in ("femur", "tibia", "cartilage")})


def test_p_value_is_the_share_of_splits_with_a_rank_sum_as_high():
    frame = medians(np.random.default_rng(0), 5, 4)
    for row in compare_groups(frame).itertuples():
        ranks = frame[row.compartment].rank().to_numpy()
        sums = np.array([sum(split) for split in itertools.combinations(ranks, 5)])
        assert row.p_value == pytest.approx(np.mean(sums >= ranks[:5].sum()))
        assert row.median_oa == np.median(frame[row.compartment][:5])


def test_two_knees_a_person_keep_the_level():
    """A person's knees are alike, and most share their status. The plain test then rejects too often."""
    rng, people, draws = np.random.default_rng(0), 40, 500
    oa = np.repeat(rng.random(people) < 0.6, 2) & (rng.random(2 * people) < 0.9)
    values = np.repeat(rng.normal(size=(draws, people)), 2, 1) + 0.2 * rng.normal(size=(draws, 2 * people))
    knees = pd.DataFrame({"person": np.arange(2 * people) // 2, "group": np.where(oa, "OA", "no OA")})
    frame = pd.concat([knees] * draws, ignore_index=True).assign(femur=values.ravel())
    frame["visit"] = frame.index // (2 * people)
    assert 0.03 < (compare_groups(frame)["p_value"] < 0.05).mean() < 0.075
    plain = stats.mannwhitneyu(values[:, oa], values[:, ~oa], alternative="greater", axis=1).pvalue
    assert (plain < 0.05).mean() > 0.08
    raised = frame[frame["visit"] == 0].assign(femur=values[0] + 2 * oa)
    assert compare_groups(raised)["p_value"].item() < 0.001


def test_holm_agrees_with_statsmodels():
    frame = medians(np.random.default_rng(1), 20, 15, (0, 12, 24, 36))
    frame.loc[frame["group"] == "OA", "tibia"] *= 2
    table = compare_groups(frame)
    np.testing.assert_allclose(table["p_holm"], multipletests(table["p_value"], method="holm")[1])


def test_ties_and_gaps_give_no_nan():
    frame = medians(np.random.default_rng(2), 4, 4, (0, 12)).assign(femur=1.0)
    table = compare_groups(frame[(frame["visit"] == 0) | (frame["group"] == "OA")])
    assert list(table["visit"]) == [0, 0, 0]
    assert table.notna().all(axis=None)


def test_one_group_is_refused(tmp_path):
    medians(np.random.default_rng(3), 4, 0).to_csv(tmp_path / "medians.csv", index=False)
    with pytest.raises(InputError, match="4 subjects with OA, 0 without"):
        write_table1(tmp_path / "medians.csv", tmp_path / "table1.csv", synthetic=False)
