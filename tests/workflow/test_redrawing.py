"""A fit's figures follow the code that draws them, without a new fit."""

import json

import pytest
from experiments.redrawing import redraw

from ovb import OnlineVB
from ovb.output._style import STYLE
from ovb.runs._run import run_fit
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import simulate


def test_a_result_is_drawn_again_and_keeps_its_numbers(tmp_path, monkeypatch):
    study = simulate("regression", subjects=12, grid=(4, 4), visits=3, trend=True, groups=(1, 1))
    data, fit = write_simulation(study, tmp_path / "study"), tmp_path / "fit"
    settings = {"model": "regression", "formula": "1 + time", "common_space": True, "resamples": 19}
    run_fit(data, fit, settings | {"map_terms": "time"})

    def files():
        return {path.relative_to(fit): path.read_bytes() for path in fit.rglob("*") if path.is_file()}

    redraw(fit, "first", data, {})
    before = files()
    monkeypatch.setattr(OnlineVB, "fit", lambda *_, **__: pytest.fail("fitted again"))
    monkeypatch.setitem(STYLE, "font.size", 14)
    redraw(fit, "first", data, {})
    assert files() == before
    redraw(fit, "second", data, {})
    after = files()
    assert after.keys() == before.keys()
    changed = {path for path in before if before[path] != after[path]}
    assert {path for path in before if path.suffix == ".png"} <= changed
    assert not {path for path in changed if path.suffix in (".csv", ".npz")}
    assert json.loads((fit / "run.json").read_text())["drawn_by"] == "second"
