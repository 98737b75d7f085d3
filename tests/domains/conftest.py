import pytest


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    """Work in an empty folder, and draw only what a test asks for."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_: [])
    monkeypatch.setattr("ovb.output._effect_maps._draw", lambda path, *_: _blank(path))


def _blank(path):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"")
