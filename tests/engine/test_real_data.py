"""Real data against published and independently computed values."""

import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
from statsmodels.datasets import nile

from ovb import Graph, OnlineVB, Subject, read_study


@pytest.mark.skipif(
    "OVB_TEST_DATA" not in os.environ, reason="OVB_TEST_DATA does not name the real test data"
)
@pytest.mark.parametrize("shuffle", [None, 1, 2])
def test_visual_fields_match_dense_maximum_likelihood(shuffle):
    folder = Path(os.environ["OVB_TEST_DATA"], "visual-fields")
    study = read_study(folder / "fields.csv", "spatial", formula="1", graph=folder / "fields.gal")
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
