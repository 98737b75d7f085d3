from dataclasses import replace

import numpy as np
import pytest
from experiments.fitting import reading_order, run_job, sorting_keys
from experiments.plan import batch_job, plan
from experiments.sources import SAMPLER, WRITER, modules_used

from ovb import InputError
from ovb._workflow import home
from ovb.simulation._simulation import simulate


def every_fit(config):
    return [fit for jobs in plan(config).values() for fits in jobs.values() for fit in fits]


def test_fits_have_names_and_folders_of_their_own(config):
    fits = every_fit(config)
    assert len({fit.name for fit in fits}) == len(fits)
    assert len({(fit.experiment, fit.folder) for fit in fits}) == len(fits)
    assert not any("/" in fit.folder for fit in fits)


def test_a_reference_is_fitted_earlier_in_the_same_job_or_in_the_batch_job(config):
    for experiment, jobs in plan(config).items():
        for fits in jobs.values():
            batch = jobs[batch_job(fits[0])] if experiment == "ablations" else []
            for place, fit in enumerate(fits):
                assert fit.reference in {None, *(earlier.name for earlier in (*batch, *fits[:place]))}


def test_mcmc_has_the_model_and_priors_of_the_online_fit(config):
    fits = {fit.name: fit for fit in every_fit(config)}
    sampled = [fit for fit in fits.values() if fit.options.get("method") == "mcmc"]
    assert len(sampled) == 5
    for fit in sampled:
        online = fits[fit.reference]
        assert fit.study == online.study
        assert all(fit.options.get(key) == online.options.get(key) for key in ("priors", "mixing"))
        assert online.options["plain"]


def test_one_line_adds_a_discount_or_an_ordering(config):
    before = {fit.name for fit in every_fit(config)}
    config["ablations"]["discounts"].append(0.1)
    config["ablations"]["orderings"]["backwards"] = {"reverse": True}
    added = {fit.name for fit in every_fit(config)} - before
    assert "paper, h=0.1, backwards, seed 0 (ablations)" in added
    assert all(name.endswith("(ablations)") for name in added)


def test_a_mistyped_option_is_refused_before_any_fit(config):
    config["example4"]["simulate"]["subject"] = 3
    with pytest.raises(InputError, match=r"example4.*unknown option 'subject'"):
        plan(config)


def test_orderings_rearrange_the_same_subjects():
    study = simulate("regression", subjects=30, grid=(2,))
    keys = sorting_keys(study.labels, study.betas, study.groups)
    shuffled = reading_order(keys, 0, shuffle=1)
    assert sorted(shuffled) == list(range(30)) != shuffled.tolist()
    assert (np.diff(study.labels[reading_order(keys, 0, sort_by="cluster")]) >= 0).all()
    assert (np.diff(study.betas[reading_order(keys, 0, sort_by="beta", reverse=True), 0]) <= 0).all()


def test_scores_follow_the_subjects_through_a_reordering(config, tmp_path):
    jobs = plan(config)["ablations"]
    online = next(fit for fit in jobs["default-0-none"] if fit.labels.get("ordering") == "shuffled")
    batch, shuffled = run_job([*jobs["default-0"], replace(online, streamed=False)], tmp_path, 1)
    assert shuffled["rand_index"] == batch["rand_index"] == 1
    assert shuffled["covered.beta"] > 0.85
    assert shuffled["tv_batch"] < 0.02


@pytest.mark.parametrize("module", ["experiments.fitting", "experiments.own_data"])
def test_a_job_depends_on_the_code_that_it_runs_and_no_other(module):
    used = modules_used(module, without=(*SAMPLER, *WRITER))
    assert {home("ovb.OnlineVB"), home("ovb._workflow.Priors"), "experiments.printed"} <= set(used)
    others = ("ovb.knee", "ovb.cli", "experiments.verdicts", home("ovb._workflow.figure"), *SAMPLER)
    assert not [name for name in used if name.startswith(others)]
    assert [name for name in modules_used(module) if name.startswith(SAMPLER)]
