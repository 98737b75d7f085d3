"""The rank tests, against enumeration and under the null."""

import itertools

import numpy as np
import pandas as pd
import pytest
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
