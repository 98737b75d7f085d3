import dataclasses
import json
import re

import nibabel as nib
import numpy as np
import pytest
from command import contents
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ovb import InputError, OnlineVB, read_study
from ovb.output._density import density_curve
from ovb.output._record import Run, read_record, timed
from ovb.posterior._clusters import Estimate, Marginals
from ovb.runs._result import write_result
from ovb.simulation._simulation import simulate

COMPONENT = st.tuples(st.floats(0.001, 1), st.floats(-1e4, 1e4), st.floats(-5, 4))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(COMPONENT, min_size=1, max_size=6))
def test_curves_resolve_spikes_and_wide_components(components):
    weights, means, logs = np.array(components).T
    weights, sds = weights / weights.sum(), 10**logs
    x, density = density_curve(Marginals(weights, means[:, None], sds[:, None]), 0)
    assert (np.diff(x) > 0).all()
    assert len(x) < 3000
    below = np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2)
    assert below[-1] == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(below, stats.norm.cdf(x[1:, None], means, sds) @ weights, atol=3e-4)


@pytest.fixture
def fitted():
    return OnlineVB("regression").fit(simulate("regression", subjects=6, visits=1, grid=(9,)))


def test_the_page_is_self_contained_and_escaped(fitted, tmp_path):
    run = Run(
        "<b>name", {"experiment": "e"}, {"formula": "<u>"}, {"error": 0.5, "lost": np.nan}, notes=["<i>"]
    )
    write_result(fitted, tmp_path, run)
    page, record = (tmp_path / "report.html").read_text("utf-8"), read_record(tmp_path)
    assert not re.search("<[biu]>|<script|<link|https?:", page)
    assert "&lt;i&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == len(record["figures"]) >= 3
    assert sorted(record["files"]) == sorted(
        path.relative_to(tmp_path).as_posix() for path in contents(tmp_path)
    )
    assert (record["metrics"]["error"], record["seed"], record["tags"]) == (0.5, 0, {"experiment": "e"})
    assert "lost" not in record["metrics"]
    assert OnlineVB.load(tmp_path / "posterior.npz").posterior_.summary() == fitted.posterior_.summary()


def test_nan_is_never_written_and_other_files_are_spared(fitted, tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures/mine.png").write_text("mine")
    write_result(fitted, tmp_path)
    before = contents(tmp_path)
    assert before[tmp_path / "figures/mine.png"] == b"mine"
    fitted._posterior = dataclasses.replace(fitted.posterior_, shared={"alpha": Estimate(np.nan, 0, 1)})
    with pytest.raises(ArithmeticError, match="alpha"):
        write_result(fitted, tmp_path)
    assert contents(tmp_path) == before


def test_maps_lie_in_the_space_of_their_images(tmp_path, monkeypatch):
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_: [])
    rng = np.random.default_rng(0)
    field = rng.normal(0, 10, (5, 4, 3))
    affine = np.array([[0, 0, -2.0, 5], [1, 0, 0, 6], [0, -1.5, 0, 7], [0, 0, 0, 1]])
    nib.Nifti1Image(field[..., None] + rng.normal(size=(5, 4, 3, 4)), affine).to_filename(tmp_path / "a.nii")
    (tmp_path / "data.csv").write_text("subject,image\na,a.nii\n")
    study = read_study(tmp_path / "data.csv", "spatial", formula="1")
    write_result(OnlineVB("spatial").fit(study), tmp_path / "fit", study=study, maps=True)
    found = nib.load(tmp_path / "fit/maps/a_field.nii.gz")
    np.testing.assert_allclose(found.affine, affine)
    np.testing.assert_allclose(found.get_fdata(), field - field.mean(), atol=2)


def test_compilation_is_timed():
    import numba

    with timed() as seconds:
        numba.njit(lambda x: x + 1)(1)
    assert 0 < seconds["compile"] <= seconds["total"]


def test_a_record_from_a_later_version_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="format 2"):
        read_record(tmp_path)
