"""The ablations take any study, and their answers follow the numbers."""

import numpy as np
import pandas as pd
import pytest
from experiments import ablations, own_data, simulation_claims
from experiments.distances import Population, distance, earth_movers, points
from experiments.figures import summarise
from experiments.fitting import run_job
from experiments.outcomes import Outcome, Outcomes, as_laws
from experiments.plan import plan
from experiments.verdicts import judge
from scipy import stats

from ovb import InputError, OnlineVB
from ovb.posterior._clusters import Marginals
from ovb.simulation._simulation import simulate

ONE_CELL = {"recipes": ["default"], "orderings": {"shuffled": {"shuffle": 1}}, "drift": None}


def ablated(config, folder, run=run_job, **settings):
    """The batch fit and one online fit, drawn as the workflow would."""
    config["ablations"] |= ONE_CELL | settings
    batch, online = plan(config)["ablations"].values()
    fits = run(batch, folder, 1)
    fits += run(online, folder, 1, earlier=list(fits))
    summarise("ablations", fits, folder)
    return fits


def test_the_distance_is_the_earth_movers():
    law = Marginals(np.array([0.3, 0.7]), np.array([[-2.0], [1.0]]), np.array([[0.5], [1.0]]))
    spikes = points(np.array([0.5, 0.5]), np.array([-1.5, 2.0]))
    levels = (np.arange(10_000) + 0.5) / 10_000
    sample = np.append(stats.norm.ppf(levels, -2, 0.5), stats.norm.ppf(levels, 1, 1))
    expected = stats.wasserstein_distance(sample, [-1.5, 2], np.repeat([0.3, 0.7], 10_000))
    assert earth_movers(law, spikes) == pytest.approx([expected], rel=0.005)
    centres = Population(points(law.weights, law.means))
    assert distance(centres, Population(law), or_centres=True) == pytest.approx(0, abs=1e-6)


def test_seeds_are_a_list_or_count_from_the_simulations(config):
    def seeds(**settings):
        jobs = plan(config | {"ablations": config["ablations"] | settings})["ablations"]
        return sorted({fit.simulation.seed for fits in jobs.values() for fit in fits})

    assert seeds(seeds=[4, 9]) == [4, 9]
    assert seeds(seeds=2, simulate={"seed": 7}) == [7, 8]
    with pytest.raises(InputError, match="not both"):
        seeds(seeds=[1], simulate={"seed": 7})


def test_series_are_scored_by_their_thetas_along_the_stream(config, tmp_path):
    study = {"subjects": 88, "visits": 30, "thetas": [2, 50]}
    _, online = ablated(
        config, tmp_path, fit={"model": "temporal"}, simulate=study, discounts=["(10+l)^-0.7"]
    )
    errors = online.stream["metrics"]["distance_truth"]
    assert len(errors) >= 20
    assert errors[-1] == online["distance_truth"] < np.log(50 / 2) / 4  # one cluster would lie twice as far


@pytest.mark.parametrize(("model", "tolerance"), [("regression", 1e-6), ("spatial", 0.01)])  # all is warm-up
def test_a_point_of_the_stream_is_the_fit_to_the_subjects_so_far(config, tmp_path, model, tolerance):
    study = {"model": model, "subjects": 22, "grid": [6, 6], "visits": 2, "atoms": True}
    _, online = ablated(config, tmp_path, simulate=study, discounts=["1/l"], orderings={"generated": {}})
    drawn = simulate(**study)
    half = OnlineVB(model, discount="1/l").fit(drawn.subjects()[:11]).posterior_
    expected = distance(Population(half.predictive["all"]), online.population("truth"))
    place = online.stream["steps"].index(11)
    assert online.stream["metrics"]["distance_truth"][place] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("visits", [4, 1])
def test_a_table_of_ones_own_is_scored_on_what_it_has(config, tmp_path, visits):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(12), range(visits), range(5)], names=["subject", "time", "unit"])
    table = rows.to_frame(index=False)
    table["y"] = rng.normal(size=12)[table["subject"]] + rng.normal(0, 0.1, len(table))
    table.to_csv(tmp_path / "mine.csv", index=False)
    settings = {"data": str(tmp_path / "mine.csv"), "fit": {"model": "regression", "formula": "1"}}
    settings |= {"discounts": [0.5], "orderings": {"rising": {"sort_by": "beta"}}}
    fits = ablated(config, tmp_path, own_data.run_job, **settings)
    batch, online = fits
    assert online.law().weights @ online.law().means > batch.law().weights @ batch.law().means + 0.3
    assert online["distance_batch"] > 0.3
    assert online["held_out.rmse"] == pytest.approx(0.1 if visits > 1 else np.nan, rel=0.3, nan_ok=True)
    assert ("held-out" if visits > 1 else "batch fit") in ablations.discounting(fits)
    assert set(judge(simulation_claims.ablations(fits))["default_recipe_verdict"]) == {"no verdict"}


def cells(errors, shifts=None):
    """Outcomes with these errors by discount, ordering and seed. Their two spikes move by `shifts`."""
    fits = Outcomes()
    for (discount, kind), by_seed in errors.items():
        label = "population" if kind == "drifting" else "ordering"
        spikes = points(np.ones(2), np.array([-1, 1]) + (shifts or {}).get((discount, kind), 0))
        for seed, error in enumerate(by_seed):
            labels = {"recipe": "default", "discount": discount, label: kind, "seed": seed}
            study = {"model": "spatial", "subjects": 9, "grid": [1]}
            metrics = {"distance_truth": error, "width_ratio": 1}
            fits.append(Outcome("", labels, study, metrics, [], [], as_laws({"found": Population(spikes)})))
    return fits


@pytest.mark.parametrize(
    ("discounted", "words"),
    [
        ([0.1, 0.2, 0.1], "helps the default recipe in shuffled order (0.30 to 0.10 with 1/l)"),
        ([0.1, 0.1, 0.4], "makes no difference"),  # one seed disagrees
        ([0.29, 0.29, 0.29], "makes no difference"),
        ([0.5, 0.6, 0.7], "does not help the default recipe, and can harm it (0.30 to 0.60"),
    ],
)
def test_a_discount_helps_if_every_seed_gains_enough(discounted, words):
    errors = {("none", "shuffled"): [0.3] * 3, ("1/l", "shuffled"): discounted}
    errors |= {("none", "drifting"): [0.6] * 3, ("1/l", "drifting"): [0.2] * 3}
    steady, _, drifting = ablations.discounting(cells(errors)).partition("drifts")
    assert words in steady
    assert "helps the default recipe (0.60 to 0.20" in drifting


def test_a_gain_in_the_modes_alone_is_called_that():
    fits = cells({("none", "shuffled"): [0.1, 0.1], ("1/l", "shuffled"): [0.1, 0.1]})
    for fit in fits:
        fit.metrics["mode_error"] = 0.06 if fit.labels["discount"] == "none" else 0.03
    assert "only by the error in the modes' places, in shuffled order (0.06" in ablations.discounting(fits)


def test_order_is_judged_under_the_papers_discount_and_near_spikes_are_alike():
    errors = {(h, kind): [0.1] for h in ("none", "1/l") for kind in ("generated", "shuffled", "sorted")}
    fits = cells(errors, {("1/l", "shuffled"): 0.01, ("1/l", "sorted"): 0.5})
    assert "only with the discount 1/l (by up to 0.50, sorted)" in ablations.order(fits)
    verdicts = judge(simulation_claims.ablations(fits)).set_index("id")["default_recipe_verdict"]
    assert (verdicts["figure6"], verdicts["ordering"]) == ("reproduced", "differs")
