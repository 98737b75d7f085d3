"""Verdicts follow the numbers."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from experiments import simulation_claims
from experiments.findings import agreement_range, in_words
from experiments.knee_claims import CELLS, PAPER, TABLE1, Knee, knee_claims
from experiments.outcomes import Outcome, Outcomes
from experiments.report import tally
from experiments.verdicts import judge
from scipy.stats import norm


def verdicts(claims):
    return judge(claims).set_index("id")["default_recipe_verdict"]


def series_fits(weights, seconds, shift):
    walk, study = np.linspace(0, 1, 50), {"subjects": 1000, "visits": 50, "grid": [1]}
    metrics = {"main_clusters": len(weights), "seconds": seconds}
    curves = {"true": [walk.tolist()], "found": [(walk + shift).tolist()]}
    return Outcomes(
        Outcome("", {"recipe": recipe}, study, metrics, weights, [], {}, curves)
        for recipe in ("default", "paper", "printed")
    )


@pytest.mark.parametrize(
    ("weights", "seconds", "shift", "verdict"),
    [
        ([0.52, 0.48], 900, 0.01, "reproduced"),
        ([0.6, 0.4], 920, 0.3, "differs"),
        ([0.48, 0.48, 0.04], 1e4, 5, "differs"),
    ],
)
def test_example_1(weights, seconds, shift, verdict):
    # A tenth of the paper's series is allowed a tenth of its 9,108 s.
    found = verdicts(simulation_claims.example1(series_fits(weights, seconds, shift)))
    assert found.pop("example1.time") == ("faster" if verdict == "reproduced" else "slower")
    assert set(found) == {verdict}


def sampled_fits(converged):
    """Example 3, where MCMC is slow and agrees: best with a beta for each subject."""
    study, names = {"subjects": 400, "visits": 5, "grid": [50, 50]}, ("recipe", "model", "betas", "method")
    laws = {"found": {"weights": [1.0], "means": [[0.0]], "sds": [[1.0]]}}
    fits = Outcomes()
    for labels in product(
        ("default", "paper"), ("regression", "spatial"), ("own", "shared"), ("online", "mcmc")
    ):
        metrics = {"seconds": 100 if "mcmc" in labels else 1, "seconds_per_iteration": 0.01}
        metrics |= {"tv_online": 0.002 if "own" in labels else 0.02, "converged": converged(labels)}
        fits.append(Outcome("", dict(zip(names, labels, strict=True)), study, metrics, [], [], laws))
    return fits


def test_chains_that_did_not_converge_give_no_verdict():
    claims = judge(simulation_claims.example3(sampled_fits(lambda labels: "paper" not in labels)))
    counts = tally(claims, "reproduced", "no verdict", "faster").set_index("recipe")
    assert counts.loc["default recipe"].tolist() == [3, 0, 4]
    assert counts.loc["paper's recipe"].tolist() == [0, 4, 3]


def test_agreement_with_mcmc_is_a_range_over_the_chains_that_converged():
    assert "from 0.002 to 0.020" in agreement_range(sampled_fits(lambda labels: True))
    assert "from 0.020 to 0.020" in agreement_range(sampled_fits(lambda labels: "own" not in labels))
    assert "No run" in agreement_range(sampled_fits(lambda labels: False))


def test_the_opening_puts_each_verdict_in_words():
    claims = judge(simulation_claims.example3(sampled_fits(lambda labels: "paper" not in labels)))
    claims.loc[claims["id"] == "figure5.shared", "default_recipe_verdict"] = "differs"
    words = dict(sentence.split(": ") for sentence in in_words(claims))
    assert "far faster" in words["Reproduced by the default recipe, with no verdict on the paper's"]
    assert words["Not reproduced"] == "agreement with MCMC when two betas are shared (figure 5)."


def papers_knee(*, synthetic, table=PAPER):
    """The paper's own table, and densities drawn from its description of its last figure."""
    x, curves = np.linspace(-8, 8, 801), []
    for name, visit in CELLS:
        coefficient = f"C(time)[{visit}]:C(label)[{list(TABLE1).index(name) + 1}]"
        with_oa = 0.8 * norm.pdf(x, 1 if visit > 12 else -0.5, 0.5) + 0.2 * norm.pdf(x, -4, 0.5)
        for group, density in (("OA", with_oa), ("no OA", norm.pdf(x))):
            curves.append(
                pd.DataFrame({"group": group, "coefficient": coefficient, "x": x, "density": density})
            )
    cohort = {"synthetic": synthetic, "subjects": 131, "groups": {"OA": 118, "no OA": 13}}
    return Knee(cohort, table, dict.fromkeys(("default", "paper"), pd.concat(curves)))


def test_the_papers_own_table_fails_just_the_two_claims_that_contradict_it():
    found = verdicts(knee_claims(papers_knee(synthetic=False)))
    assert set(found[found == "differs"].index) == {"knee.significant", "knee.growing"}
    assert set(found.filter(regex="table1|figure9")) == {"reproduced"}


def test_a_synthetic_cohort_decides_nothing():
    claims = judge(knee_claims(papers_knee(synthetic=True)))
    assert set(claims["default_recipe_verdict"]) | set(claims["paper_recipe_verdict"]) == {"needs OAI data"}
    assert claims["default_recipe"].str.match("synthetic: |not measured").all()


def test_a_cohort_without_a_visit_leaves_its_claims_open():
    table = {cell: row for cell, row in PAPER.items() if cell[1] != 36}
    found = verdicts(knee_claims(papers_knee(synthetic=False, table=table)))
    assert (found["table1.femur_36"], found["table1.femur_0"]) == ("needs OAI data", "reproduced")
