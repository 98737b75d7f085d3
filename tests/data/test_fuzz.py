"""The first cases of benchmarks/fuzz.py."""

import runpy
from pathlib import Path

import pytest

FUZZ = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "fuzz.py"))


@pytest.mark.parametrize("reader", FUZZ["READERS"])
def test_random_input_is_read_or_refused(reader, tmp_path):
    assert {FUZZ["try_case"](reader, seed, tmp_path) for seed in range(80)} == {True, False}
