"""What the report says of effects and maps follows the fit's files."""

import numpy as np
import pandas as pd
import pytest
from experiments import pigs
from experiments.findings import subgroup_found
from experiments.knee_study import comparison
from experiments.patch import score_map
from sklearn.metrics import adjusted_rand_score

COLUMNS = ["term", "group", "estimate", "se", "lower", "upper", "p"]


@pytest.mark.parametrize(("estimate", "words"), [(1, "sped up"), (-1, "slowed"), (0.1, "did not detectably")])
def test_the_sentence_on_pigs_follows_the_interval(estimate, words):
    row = ["time", "Cu175 - Cu000", estimate, 0.2, estimate - 0.4, estimate + 0.4, 0.5]
    assert words in pigs.sentence(pd.DataFrame([row], columns=COLUMNS))


def test_each_knee_effect_stands_beside_its_own_test():
    tests = pd.DataFrame({"compartment": ["femur", "cartilage", "cartilage"], "visit": [12, 0, 12]})
    rows = [
        ["C(time)[12]:C(label)[3]", "OA - no OA", 3, 1, 1, 5, 0.01],
        ["C(time)[12]:C(label)[3]", "OA", 9, 1, 7, 11, 0],
        ["C(time)[12]:C(label)[1]", "OA - no OA", 1, 1, -1, 3, 0.3],
    ]
    found = comparison(tests, pd.DataFrame(rows, columns=COLUMNS))
    assert found["difference"].tolist() == pytest.approx([1, np.nan, 3], nan_ok=True)
    assert comparison(tests, pd.DataFrame(columns=COLUMNS))["difference"].isna().all()


def test_the_knees_clusters_are_scored_against_the_planted_subgroup():
    subjects = pd.DataFrame({"subject": list("abcde"), "cluster": list("01010")})
    assert "of 3, 2 subjects" in subgroup_found(subjects, {"b", "d"})
    assert "is 1.00" in subgroup_found(subjects, {"b", "d", "left out"})
    assert "paper's recipe finds 1 cluster(s), of 5 subjects. It misses" in subgroup_found(
        subjects.assign(cluster="0"), {"b"}, "paper"
    )
    assert f"is {adjusted_rand_score([1, 1, 0, 0, 0], [0, 1, 0, 1, 0]):.2f}" in subgroup_found(
        subjects, {"a", "b"}
    )
    assert "No effect" in subgroup_found(subjects, set())


def test_a_map_is_scored_within_its_mask():
    maps = {
        "estimate": np.array([1.0, 0.2, 0.9, 0.1, np.nan]),
        "p_fwe": np.array([0.01, 0.9, 0.2, 1, np.nan]),
        "p_fdr": np.array([0.01, 0.5, 0.03, 1, np.nan]),
    } | {"se": np.full(5, 0.1), "df": np.full(5, 30)}
    counts = {"voxels": 4, "planted": 2, "found_fwe": 1, "false_fwe": 0, "found_fdr": 1, "false_fdr": 1}
    assert score_map(maps, np.array([1, 1, 0, 0, 1])) == counts | {"coverage": 0.5}
