"""The manual's example runs, and gives the numbers that it prints."""

import re
from pathlib import Path

import pytest
from command import ovb

DOCS = Path(__file__).parents[2] / "docs"


def test_the_pigs(tmp_path, monkeypatch, capsys):
    pytest.importorskip("statsmodels")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_, **__: [])
    page = (DOCS / "effects.md").read_text("utf-8")
    names = {}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        command, printed = code.replace("\\\n", "").removeprefix("$ ovb ").split("\n", 1)
        assert ovb(command) == 0
        said = capsys.readouterr().out
        assert all(part in said for part in printed.split("...\n"))
    assert names["slopes"].estimate[0] == pytest.approx(0.10, abs=0.005)
