import pytest


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than a small fit."""
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_: [])
