"""Real data against published and independently computed values."""

import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
from statsmodels.datasets import nile

from ovb import Graph, OnlineVB, Subject, read_study

needs_data = pytest.mark.skipif("OVB_TEST_DATA" not in os.environ, reason="OVB_TEST_DATA is not set")


def read(stem, model, formula):
    path = Path(os.environ["OVB_TEST_DATA"], stem)
    graph = path.with_suffix(".gal") if model == "spatial" else None
    return [each() for each in read_study(path.with_suffix(".csv"), model, formula=formula, graph=graph)]


@needs_data
@pytest.mark.parametrize("stem", ["tract/profiles", "visual-fields/fields"])
def test_shuffled_visits_show_no_trend(stem):
    subjects, rng = read(stem, "spatial", "1 + time"), np.random.default_rng(0)
    for subject in subjects:
        subject.y = rng.permutation(subject.y)
    posterior = OnlineVB("spatial").fit(subjects).posterior_
    assert posterior.converged
    assert np.mean(np.abs(posterior.beta_mean[:, 1]) > 1.96 * posterior.beta_sd[:, 1]) <= 0.08


@needs_data
def test_the_tracts_intercepts_are_its_levels():
    subjects = read("tract/profiles", "spatial", "1")
    posterior = OnlineVB("spatial").fit(subjects).posterior_
    assert np.polyfit([np.nanmean(each.y) for each in subjects], posterior.beta_mean[:, 0], 1)[0] > 0.8
    control, patient = (law.weights @ law.means for law in map(posterior.predictive.get, ("control", "MS")))
    assert 0.05 < control - patient < 0.07


@needs_data
@pytest.mark.parametrize("shuffle", [None, 1, 2])
def test_visual_fields_match_dense_maximum_likelihood(shuffle):
    study = read("visual-fields/fields", "spatial", "1")
    posterior = OnlineVB("spatial", shuffle=shuffle, plain=True).fit(study).posterior_
    assert posterior.shared["noise_precision"].mean == pytest.approx(0.1868, rel=0.05)
    assert posterior.shared["tau"].mean == pytest.approx(0.03026, rel=0.05)
    assert posterior.shared["rho"].mean == pytest.approx(0.986, abs=0.01)
    assert posterior.converged and any("noise levels" in text for text in posterior.warnings)


def test_nile_intervals_contain_durbin_and_koopmans_values():
    posterior = OnlineVB("temporal").fit([Subject(nile.load().data["volume"])]).posterior_
    noise, theta = posterior.shared["noise_precision"], posterior.clusters[0].theta
    assert noise.lower < 1 / 15099 < noise.upper and theta.lower < 1 / 1469.1 < theta.upper
    assert noise.mean == pytest.approx(1 / 15099, rel=0.05)


def test_the_spatial_model_fits_a_real_epi_image():
    image = nibabel.load(Path(nibabel.__file__).parent / "tests/data/example4d.nii.gz")
    volumes = image.get_fdata()
    mask = volumes.min(axis=3) > 0
    y = volumes[mask].T
    posterior = (
        OnlineVB("spatial")
        .fit([Subject(y, graph=Graph.grid(mask, spacing=image.header.get_zooms()[:3]))])
        .posterior_
    )
    assert posterior.converged and posterior.shared["rho"].mean > 0.99
    # Two volumes of one field differ by noise alone.
    assert posterior.shared["noise_precision"].mean == pytest.approx(2 / np.var(y[0] - y[1]), rel=0.05)
