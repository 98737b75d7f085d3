"""What format 2 stored opens whole. The files in 2/ were written at commit dde0ae9: never regenerate them."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from command import ovb, summary
from formats.cases_2 import CASES, FOLDER, RESULT, predictions, subjects_of

from ovb import InputError, OnlineVB

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FINISHED = [name for name in CASES if not name.endswith("checkpoint")]


def holds(found, stored):
    """Whether all that was stored is found. Later releases may add keys."""
    if isinstance(stored, dict):
        return all(key in found and holds(found[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(holds, found, stored))
    return found == stored or (found != found and stored != stored)


@pytest.mark.parametrize("name", FINISHED)
def test_a_saved_fit_reports_and_forecasts_as_its_release_did(name, tmp_path):
    OnlineVB.load(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    fit = OnlineVB.load(tmp_path / "again.npz")
    assert holds(fit.posterior_.summary(), EXPECTED[name]["saved"])
    for key, found in predictions(fit, subjects_of(name)[-1]).items():
        np.testing.assert_allclose(found, EXPECTED[name][key], rtol=1e-4, atol=1e-5, err_msg=key)


def assert_near(found, other, within):
    """In posterior standard deviations."""
    assert len(found["clusters"]) == len(other["clusters"])
    for key in {"noise_precision", "tau", "rho"} & other.keys():
        sd = (other[key]["upper"] - other[key]["lower"]) / 3.92
        assert found[key]["mean"] == pytest.approx(other[key]["mean"], abs=within * sd)
    for ours, theirs in zip(found["effects"], other["effects"], strict=True):
        assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=within * theirs["se"])


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_resumes_to_the_whole_study_s_fit(name, tmp_path):
    """That is the release's for the paper's model. The default one now has another law for unequal noise."""
    model, _, options, _ = CASES[name]
    path = shutil.copy(FOLDER / f"{name}.npz", tmp_path)
    found = (
        OnlineVB(model, **options).fit(subjects_of(name), checkpoint=path, resume=True).posterior_.summary()
    )
    whole = EXPECTED[name]["whole"]
    if not options.get("plain"):
        whole = OnlineVB(model, **options).fit(subjects_of(name)).posterior_.summary()
    # These stored summaries were made under the earlier law, and unlike the others they depend on it.
    # They are held to the tenth of a standard error that any update of a fit is.
    assert_near(found, whole, 0.1 if name == "factor" else 0.01)


def test_a_result_folder_predicts_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FOLDER / "result", "fit")
    assert ovb("simulate regression --subjects 14 --grid 3x3 --visits 3 --trend --out study") == 0
    assert ovb("predict fit study/data.csv --out predicted") == 0
    assert len(pd.read_csv("predicted/subjects.csv")) == 14
    assert ovb(f"fit study/data.csv {RESULT} --resume --out fit") == 0
    assert summary("fit")["subjects"] == 14


def test_a_missing_key_is_an_error(tmp_path):
    with np.load(FOLDER / "regression.npz") as archive:
        members = dict(archive)
    text = members["document"].tobytes().replace(b'"visit_variances"', b'"variances"')
    np.savez(tmp_path / "renamed.npz", **members | {"document": np.frombuffer(text, np.uint8)})
    with pytest.raises(InputError, match="lacks the key 'visit_variances'"):
        OnlineVB.load(tmp_path / "renamed.npz")
