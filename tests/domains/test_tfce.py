import numpy as np
import pytest
from scipy import ndimage

from ovb import Graph
from ovb.population.maps._tfce import Scorer


def by_thresholds(z, step):
    """The definition, with a labelling of the image at each threshold."""
    scores = np.zeros(z.shape)
    for sign in (1, -1):
        for height in np.arange(step / 2, np.nanmax(sign * z), step):
            labels, _ = ndimage.label(sign * z >= height)
            scores += sign * (labels > 0) * np.sqrt(np.bincount(labels.ravel()))[labels] * height**2 * step
    return scores


def test_scores_are_the_integral_over_thresholds():
    rng = np.random.default_rng(0)
    z = ndimage.gaussian_filter(rng.normal(size=(7, 8, 9)), 1)
    z = (2 * z / z.std()).round(1)  # with ties and zeros
    mask = rng.random(z.shape) < 0.8
    found = Scorer(Graph.grid(mask)).signed(z[mask])
    assert found == pytest.approx(by_thresholds(np.where(mask, z, np.nan), 0.005)[mask], rel=3e-3)
