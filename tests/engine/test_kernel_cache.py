"""Compiled kernels are reused, never stale, and give the same bits when fresh as when cached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ovb
from ovb.cli._common import progress_bar
from ovb.kernels import _jit

FIT = """
from ovb import OnlineVB
from ovb.simulation._simulation import simulate
study = simulate("spatial", subjects=8, grid=(30, 30), rho=0.8, masks="ragged")
print(OnlineVB().fit(study).posterior_.summary())
"""
# `smooth_factors` calls `invert`, which lives in another file.
LOG_DET = """
import numpy as np
from ovb.kernels._walks import smooth_factors
print(smooth_factors(np.ones((1, 1, 1)), np.ones((1, 1)), np.ones(1))[3])
print(len(smooth_factors.stats.cache_hits))
"""


def run(code, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, check=True, capture_output=True
    ).stdout


def test_a_first_run_gives_the_numbers_of_later_ones(tmp_path):
    assert run(FIT, NUMBA_CACHE_DIR=tmp_path) == run(FIT, NUMBA_CACHE_DIR=tmp_path)


def test_editing_a_callee_recompiles_its_callers(tmp_path):
    package = shutil.copytree(
        Path(ovb.__file__).parent, tmp_path / "ovb", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A cache folder that cannot be made gives way to the next.
    places = {
        "PYTHONPATH": tmp_path,
        "NUMBA_CACHE_DIR": package / "py.typed",
        "XDG_CACHE_HOME": tmp_path / "cache",
    }
    first, second = (run(LOG_DET, **places).split() for _ in range(2))
    assert first[0] == second[0] and second[1] == b"1"
    callee = package / "kernels/_small.py"
    callee.write_text(callee.read_text().replace("return log_det + ", "return 1 + log_det + "))
    assert float(run(LOG_DET, **places).split()[0]) == float(first[0]) + 1


def total(values):
    return values.sum()


@pytest.mark.parametrize("share", [0, 0.1, 0.9])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_or_cut_file_is_compiled_again(tmp_path, monkeypatch, suffix, share):
    def hits():
        compiled = _jit.kernel(total)
        assert compiled(np.arange(4.0)) == 6
        return len(compiled.stats.cache_hits)

    monkeypatch.setattr(_jit, "_cache_folder", lambda module: tmp_path)
    assert hits() == 0
    (file,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, int(share * file.stat().st_size))
    assert [hits(), hits()] == [0, 1]


def test_a_command_says_when_it_compiles(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_jit, "_cache_folder", lambda module: tmp_path)
    for notices in (1, 0):
        with progress_bar(quiet=False):
            for values in (np.ones(2), np.ones(2, int)):
                _jit.kernel(total)(values)
        assert capsys.readouterr().err.count("compiling the numerical code") == notices
