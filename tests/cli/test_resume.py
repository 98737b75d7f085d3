import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from command import contents, numbers, ovb, summary

from ovb import OnlineVB
from ovb.output._staging import exclusive

FIT = "fit in/data.csv --model spatial --threads 1"
# A fit that saves after every subject, and is killed as it is about to rename a checkpoint.
KILLED = """
import os, signal, sys
from ovb.storage import _checkpoints
from ovb.cli._main import main
_checkpoints._CHECKPOINT_SECONDS, _checkpoints._CHECKPOINT_SHARE = 0, 1e9
saves = []
def watch(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("checkpoint.npz"):
        saves.append(event)
        if len(saves) == 12:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
main()
"""


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """30 subjects with label images. `fit` has the first 20, and `whole` all of them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("template"))
        patch.setattr("ovb.runs._result.draw_all", lambda *_: [])
        ovb("simulate spatial --subjects 30 --grid 50x50 --visits 2 --rho 0.5 --out in")
        labels = np.arange(2500, dtype=np.int16).reshape(50, 50, 1) % 2 + 1
        table = pd.read_csv("in/data.csv").assign(labels=lambda rows: rows["image"] + ".labels.nii")
        for name in table["labels"]:
            nib.Nifti1Image(labels, np.eye(4)).to_filename(f"in/{name}")
        for count, out in [(20, "fit"), (30, "whole")]:
            table[:count].to_csv("in/data.csv", index=False)
            assert ovb(f"{FIT} --out {out}") == 0
        return Path.cwd()


@pytest.fixture(autouse=True)
def _study(template, tmp_path, no_figures):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)


def test_a_moved_fit_grows_without_its_old_images():
    expected = numbers("whole")
    for name in pd.read_csv("in/data.csv")[["image", "labels"]][:20].to_numpy().ravel():
        Path("in", name).unlink()
    shutil.move("fit", "moved")
    assert ovb(f"{FIT} --resume --out moved") == 0
    assert numbers("moved") == expected
    assert ovb(f"{FIT} --resume --maps --out moved") == 0
    assert summary("moved")["rho"] == expected["rho"]
    assert len(list(Path("moved/maps").glob("*.nii.gz"))) == 10
    assert "no maps for 20" in summary("moved")["warnings"][-1]


def test_changed_options_are_refused_and_leave_no_trace(capsys):
    before = contents("fit")
    for change, name in [("--mixing atoms", "mixing"), ("--formula 1", "formula"), ("--decay 0", "decay")]:
        assert ovb(f"{FIT} --resume {change} --out fit") == 2
        assert f"fit: cannot resume with changed options: {name}" in capsys.readouterr().err
    assert contents("fit") == before
    assert not Path("fit/unfinished").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_fit_resumes_and_spares_the_earlier_result():
    before = contents("fit")
    killed = subprocess.run([sys.executable, "-c", KILLED, *FIT.split(), "--out", "fit"], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert contents("fit") == before
    expected = numbers("whole")
    Path("in/images/s00001.nii").unlink()
    assert ovb(f"{FIT} --resume --out fit") == 0
    assert numbers("fit") == expected
    assert not Path("fit/unfinished").exists()


@pytest.mark.parametrize("allowed", [0, 2, 4, 9])
def test_a_full_disk_loses_nothing(allowed, monkeypatch, capsys):
    before, budget = contents("fit"), iter(range(allowed))

    def fsync(descriptor):
        if next(budget, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert ovb(f"{FIT} --resume --out fit") == 1
    assert "the disk is full" in capsys.readouterr().err
    assert contents("fit") == before
    assert ovb(f"{FIT} --resume --out fit") == 0
    assert numbers("fit") == numbers("whole")


def test_a_file_system_without_hard_links_gets_the_same_result(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    assert ovb(f"{FIT} --resume --out fit") == 0
    assert Path("fit/study.json").read_bytes() == Path("whole/study.json").read_bytes()
    assert OnlineVB.load("fit/posterior.npz").posterior_.summary()["rho"] == numbers("whole")["rho"]


def test_resume_with_nothing_to_go_on_from_is_a_fresh_fit():
    assert ovb(f"{FIT} --resume --out new") == 0
    assert numbers("new") == numbers("whole")


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_one_fit_at_a_time(capsys):
    with exclusive(Path("fit")):
        assert ovb(f"{FIT} --out fit") == 2
    assert "another fit" in capsys.readouterr().err
