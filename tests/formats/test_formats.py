"""What format 1 stored opens whole. The files in 1/ were written by ovb 0.1.0: never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from command import ovb, summary
from formats.resumed_cases import CASES, prediction, subjects_of

from ovb import Graph, OnlineVB, Subject

FOLDER = Path(__file__).parent / "1"
SUMMARIES = json.loads((FOLDER / "summaries.json").read_text())
EXPECTED = json.loads((FOLDER / "resumed/expected.json").read_text())


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_saved_fit_opens_predicts_and_goes_on(name):
    fit, stored = OnlineVB.load(FOLDER / f"{name}.npz"), SUMMARIES[name]
    found = fit.posterior_.summary()
    for cluster in found["clusters"]:
        del cluster["mode"]
    assert {key: found[key] for key in stored} == stored
    subject = Subject(np.random.default_rng(0).normal(size=(3, 16)), graph=Graph.grid((4, 4)), name="new")
    assert np.isfinite(fit.infer(subject).fitted).all()
    if stored["method"] == "online":
        grown = fit.partial_fit(subject).posterior_
        assert len(grown.subjects) == stored["subjects"] + 1
        assert grown.plain


def numbers(summary):
    """Each estimate, with a hundredth of its standard deviation."""
    estimates = [summary[name] for name in ("noise_precision", "tau", "rho", "alpha") if name in summary]
    estimates += [cluster["theta"] for cluster in summary["clusters"] if "theta" in cluster]
    values = np.array([list(estimate.values()) for estimate in estimates])
    return values, (values[:, 2:] - values[:, 1:2]) / 392


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_predicts_and_resumes_as_its_release_did(name, tmp_path):
    (model, _, options, _), subjects, expected = CASES[name], subjects_of(name), EXPECTED[name]
    path = shutil.copy(FOLDER / "resumed" / f"{name}.npz", tmp_path)
    found = prediction(OnlineVB.load(path), subjects[-1])
    np.testing.assert_allclose(found, expected["prediction"], rtol=1e-4, atol=1e-6)
    OnlineVB(model, **options).fit(subjects[:-1], checkpoint=path, resume=True)  # now in today's format
    whole = OnlineVB(model, **options).fit(subjects, checkpoint=path, resume=True).posterior_.summary()
    (ours, _), (theirs, allowed) = numbers(whole), numbers(expected["whole"])
    assert (np.abs(ours - theirs) <= allowed).all()
    for cluster, released in zip(whole["clusters"], expected["whole"]["clusters"], strict=True):
        for key in ("weight", "size", "beta_mean", "beta_cov"):
            np.testing.assert_allclose(cluster[key], released[key], rtol=1e-3, atol=1e-5)


def test_a_result_folder_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FOLDER / "result", "fit")
    before = summary("fit")
    assert ovb("simulate regression --subjects 12 --grid 4x4 --visits 3 --out study") == 0
    assert ovb(f"fit study/data.csv --config {FOLDER / 'config.yaml'} --resume --out fit") == 0
    assert (before["subjects"], summary("fit")["subjects"]) == (10, 12)


def test_a_run_record_can_be_logged(tmp_path):
    folder = shutil.copytree(FOLDER / "result", tmp_path / "fit")
    assert ovb(f"track {folder} --uri sqlite:///{tmp_path}/runs.db") == 0
    assert (tmp_path / "runs.db").exists()
