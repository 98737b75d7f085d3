"""The manual's example runs, and gives the numbers that it prints."""

import re
from pathlib import Path

import pandas as pd
import pytest
from command import ovb

DOCS = Path(__file__).parents[2] / "docs"


def test_the_pigs(tmp_path, monkeypatch, capsys):
    pytest.importorskip("statsmodels")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.output._result.draw_all", lambda *_: [])
    page, names = (DOCS / "effects.md").read_text("utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    command, printed = re.search(r"\$ ovb (.*?)\n\.\.\.\n(.*?)\.\.\.\n", page, re.DOTALL).groups()
    assert ovb(command.replace("\\\n", "")) == 0
    assert printed in capsys.readouterr().out
    pd.testing.assert_frame_equal(names["effects"], pd.read_csv("fit/effects.csv"))
