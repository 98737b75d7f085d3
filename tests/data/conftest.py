"""A small study with two known clusters, and a user who does what a message says."""

import re
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from command import ovb

WORD = r"""(?:'[^']*'|"[^"]*"|[^\s'";])+"""


@pytest.fixture
def clean():
    """24 subjects at months 0 to 24. The odd ones lose 0.5 a month."""
    rng = np.random.default_rng(0)
    number, time = np.divmod(np.arange(120), 5)
    y = 50 + rng.normal(size=24)[number] - 3 * time * (number % 2) + rng.normal(size=120)
    return pd.DataFrame(
        {
            "subject": [f"s{own:02}" for own in number],
            "time": 6 * time,
            "y": y.round(2),
            "age": 40 + number,
            "sex": np.where(number % 4 < 2, "F", "M"),
        }
    )


@dataclass
class Said:
    """What `ovb fit --check` made of some arguments."""

    arguments: str
    status: int
    read: dict
    message: str
    again: object

    def advice(self, option, choice=0):
        """An option with its value, as the message gives it."""
        return f"{option} " + re.findall(rf"{option} ({WORD})", self.message)[choice].rstrip(",")

    def follow(self, *options, choice=0):
        """Run again with the message's advice, which must leave nothing to warn of."""
        arguments = self.arguments
        for option in set(options) - {"--column", "--missing"}:  # the advice takes an earlier value's place
            arguments = re.sub(rf"{option} {WORD}", "", arguments)
        said = self.again(" ".join([arguments, *(self.advice(option, choice) for option in options)]))
        assert (said.status, said.message) == (0, "")
        return said


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        status = ovb(f"fit {arguments} --check")
        out, err = capsys.readouterr()
        lines = re.sub(r"\n +", " ", out).splitlines()
        return Said(arguments, status, dict(re.split("  +", line, maxsplit=1) for line in lines), err, run)

    def check(data, options="", *, formula="1 + time", model="regression"):
        if isinstance(data, pd.DataFrame):
            data.to_csv("data.csv", index=False)
            data = "data.csv"
        design = f"--formula {shlex.quote(formula)}" if formula else ""
        return run(f"{data} --model {model} {design} {options}")

    return check
