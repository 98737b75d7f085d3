"""However the subjects are handed over, saved, resumed or sharded, the fit is the same."""

import copy
import gc
import pickle
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from ovb import InputError, OnlineVB, Subject
from ovb.runs._shards import fit_shard, merge_shards, warm_start
from ovb.simulation._simulation import simulate
from ovb.storage import _checkpoints

STUDIES = {
    "regression": {"subjects": 40, "grid": (30,)},
    "temporal": {"subjects": 70},
    "spatial": {"subjects": 40, "grid": (80, 80), "rho": 0.8},
    "factor": {"subjects": 6, "grid": (12, 12), "visits": 6},
}


@pytest.mark.parametrize("family", ["structured", "mean-field"])
@pytest.mark.parametrize("model", STUDIES)
def test_threads_partial_fits_and_reloading_change_nothing(model, family, tmp_path):
    subjects = simulate(model, **STUDIES[model]).subjects()
    whole = OnlineVB(model, family=family, threads=2).fit(iter(subjects))
    stepwise = OnlineVB(model, family=family)
    for number, subject in enumerate(subjects):
        stepwise.partial_fit(subject)
        if number in (2, 35):
            stepwise.save(tmp_path / "fit.npz")
            stepwise = OnlineVB.load(tmp_path / "fit.npz")
    assert stepwise.posterior_.summary() == whole.posterior_.summary()
    np.testing.assert_array_equal(stepwise.predict_proba(subjects[0]), whole.predict_proba(subjects[0]))


def test_resuming_reads_only_new_subjects_and_refuses_changed_options(tmp_path):
    subjects, path = simulate("spatial", **STUDIES["spatial"]).subjects(), tmp_path / "state.npz"
    OnlineVB().fit(subjects[:21], checkpoint=path)
    spoiled = [Subject(s.y * np.inf, graph=s.graph, name=s.name) for s in subjects[:21]]
    resumed = OnlineVB().fit([*spoiled, *subjects[21:]], checkpoint=path, resume=True)
    assert resumed.posterior_.summary() == OnlineVB().fit(subjects).posterior_.summary()
    with pytest.raises(InputError, match=r"priors\.alpha was"):
        OnlineVB(priors={"alpha": (2, 2)}).fit(subjects, checkpoint=path, resume=True)


def test_subjects_are_let_go_after_the_warm_up():
    study, alive, most = simulate("spatial", **STUDIES["spatial"]), [], 0

    def subjects():
        nonlocal most
        for index in range(len(study)):
            subject = study.read(index)
            alive.append(weakref.ref(subject))
            most = max(most, sum(reference() is not None for reference in alive))
            yield subject

    gc.collect()
    OnlineVB(threads=1).fit(subjects())
    assert most <= 4


@pytest.mark.parametrize("reading", [1e-5, 1e-3])
def test_checkpoints_keep_to_their_share_of_the_time_as_they_grow(reading, monkeypatch, tmp_path):
    """On a made-up clock, by which saving takes 2 microseconds for each subject."""
    now, spent = 0.0, []

    def write(path, subjects):
        nonlocal now
        spent.append(2e-6 * subjects)
        now += spent[-1]

    monkeypatch.setattr(_checkpoints, "time", SimpleNamespace(monotonic=lambda: now))
    monkeypatch.setattr(_checkpoints._archive, "write", write)
    save_if_due = _checkpoints.checkpointer(tmp_path, lambda: subjects)
    for subjects in range(1000, 1_000_001, 1000):
        now += 1000 * reading
        save_if_due(subjects)
    assert spent and sum(spent) < 0.05 * now
    assert reading < 1e-4 or spent[-1] > 0.9 * 2e-6 * subjects


def test_shuffling_reorders_the_subjects_but_keeps_their_names():
    subjects = [Subject(s.y) for s in simulate("regression", **STUDIES["regression"]).subjects()]
    plain, shuffled = (OnlineVB("regression", shuffle=seed).fit(subjects).posterior_ for seed in (None, 1))
    assert shuffled.subjects != plain.subjects
    order = [shuffled.subjects.index(name) for name in plain.subjects]
    np.testing.assert_allclose(shuffled.beta_mean[order], plain.beta_mean, atol=1e-4)


def test_shards_match_the_single_fit(tmp_path):
    study = simulate("spatial", subjects=160, grid=(50, 50), rho=0.9, tau=4).subjects()
    warm_start(OnlineVB(), study, tmp_path / "start.npz")
    shards = [tmp_path / f"{index}.npz" for index in range(4)]
    for index, path in enumerate(shards):
        fit_shard(tmp_path / "start.npz", study, index, 4, path)
    merged, single = merge_shards(tmp_path / "start.npz", shards).posterior_, OnlineVB().fit(study).posterior_
    assert merged.subjects == single.subjects
    np.testing.assert_allclose(merged.membership, single.membership, atol=1e-3)
    for name in ("noise_precision", "tau", "rho"):
        estimate = single.shared[name]
        assert abs(merged.shared[name].mean - estimate.mean) < (estimate.upper - estimate.lower) / 3.92


def test_a_file_that_is_not_a_fit_is_refused(tmp_path):
    path = tmp_path / "fit.npz"
    np.savez(path, document=np.array([{"format": 1}], object))
    with pytest.raises(InputError, match="not a fit"):
        OnlineVB.load(path)
    np.savez(path, document=np.frombuffer(b'{"format": 99}', np.uint8))
    with pytest.raises(InputError, match="newer ovb"):
        OnlineVB.load(path)


def test_scikit_learn_can_clone_it():
    from sklearn.base import clone

    cloned = clone(OnlineVB("temporal", discount=0.1, priors={"alpha": (2, 1)}))
    assert cloned.get_params()["discount"] == 0.1 and not hasattr(cloned, "posterior_")


def test_a_fitted_estimator_is_pickled_copied_and_put_in_a_pipeline():
    from sklearn.pipeline import make_pipeline

    subjects = simulate("spatial", subjects=12, grid=(4, 4)).subjects()
    fit = make_pipeline(OnlineVB()).fit(subjects[:-1])
    labels = fit.predict(subjects)
    assert labels.tolist() == [fit[-1].predict(subject) for subject in subjects]
    whole = OnlineVB().fit(subjects).posterior_.summary()
    for other in (pickle.loads(pickle.dumps(fit[-1])), copy.deepcopy(fit[-1])):
        np.testing.assert_array_equal(other.predict(subjects), labels)
        assert other.partial_fit(subjects[-1]).posterior_.summary() == whole
    assert len(fit[-1].posterior_.subjects) == 11
