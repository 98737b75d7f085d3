"""A model defined here alone is fitted, saved, resumed and reported: visits with AR(1) errors."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from command import ovb
from scipy.signal import lfilter

from ovb import InputError, OnlineVB, Subject
from ovb.models import MODELS
from ovb.models._evidence import Evidence, Scale
from ovb.models._model import Model, Surface
from ovb.models._parameters import NOISE, Correlation, Shared
from ovb.models._quadratic import Quadratic


class AutoregressiveEvidence(Evidence):
    def __init__(self, summaries):
        super().__init__(summaries["origin"], summaries["observations"])
        self._sums = summaries["sums"]

    def _form(self, shared):
        """Z' V^-1 Z, for Z = (X, y - X origin)."""
        phi = shared["phi"]
        return shared["noise_precision"] * np.einsum("j,ijab->iab", [1, -phi, phi**2], self._sums)

    def messages(self, shared, thetas, priors):
        form = self._form(shared)
        log_det = self.observations * math.log(shared["noise_precision"] / (2 * math.pi))
        constant = (log_det + math.log(1 - shared["phi"] ** 2) - form[:, -1, -1]) / 2
        return Quadratic(constant[None], form[None, :, :-1, -1].copy(), form[None, :, :-1, :-1].copy())

    def scale(self):
        return Scale(self._sums[:, 0, -1, -1].sum() / self.observations.sum())

    def misfit(self, shared, thetas, priors, membership):
        return self._form(shared)[:, -1, -1], self.observations - self.origin.shape[1]


class Autoregressive(Model):
    parameters = (NOISE, Correlation("phi"))
    default_formula = "1"

    def start(self, scale):
        return Shared.of(self.parameters, {"noise_precision": 1 / scale.variance, "phi": 0.3}), 1.0

    def summarise(self, subject, context):
        x, y = subject.design.table[:, 0], subject.y[:, 0]
        origin = np.linalg.lstsq(x, y)[0]
        z = np.column_stack([x, y - x @ origin])
        lagged = z[1:].T @ z[:-1]
        sums = np.array([z.T @ z, lagged + lagged.T, z[1:-1].T @ z[1:-1]])
        return {"origin": origin, "observations": len(y), "sums": sums}

    def evidence(self, summaries, pooled):
        return AutoregressiveEvidence(summaries)

    def surface(self, subject, belief, context):
        return Surface(subject.design.table @ belief.beta_mean)


@pytest.fixture
def series(monkeypatch):
    monkeypatch.setitem(MODELS, "autoregressive", Autoregressive)
    rng = np.random.default_rng(0)
    errors = lfilter([1], [1, -0.6], rng.normal(0, 0.5, (80, 60)))[:, 30:]
    return errors + rng.normal(6 * (np.arange(80) % 2), 0.3)[:, None]


@pytest.mark.parametrize("method", ["online", "batch"])
def test_it_finds_the_truth(series, method):
    posterior = OnlineVB("autoregressive", method=method).fit(map(Subject, series)).posterior_
    assert len(posterior.clusters) == 2
    assert posterior.shared["phi"].mean == pytest.approx(0.6, abs=0.05)
    assert posterior.shared["noise_precision"].mean == pytest.approx(4, rel=0.1)


def test_it_is_saved_resumed_and_reported(series, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(series).stack().rename_axis(["subject", "time"]).rename("y").reset_index()
    for count in (50, 80):
        table[table["subject"] < count].to_csv("data.csv", index=False)
        assert ovb("fit data.csv --model autoregressive --resume --out fit") == 0
    whole = OnlineVB("autoregressive").fit(map(Subject, series)).posterior_.summary()
    assert json.loads((tmp_path / "fit/summary.json").read_text())["phi"] == pytest.approx(whole["phi"])
    assert "phi" in (tmp_path / "fit/report.html").read_text()
    assert OnlineVB.load("fit/posterior.npz").predict([Subject(y) for y in series[:2]]).sum() == 1


def test_what_it_lacks_is_an_error(series):
    with pytest.raises(InputError, match="no autoregressive model"):
        OnlineVB("autoregressive", family="mean-field").fit(map(Subject, series))
