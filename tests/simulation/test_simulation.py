import numpy as np
import pytest
from scipy import stats

from ovb import Graph, InputError
from ovb.posterior._clusters import Marginals
from ovb.simulation._distance import total_variation
from ovb.simulation._fields import FieldSampler, ragged_mask
from ovb.simulation._simulation import simulate


class UnitVectors:
    """Stands in for a generator, so that a draw returns one column of the sampler's linear map."""

    def __init__(self, place):
        self.place = place

    def standard_normal(self, size):
        values = (np.arange(size) == self.place).astype(float)
        self.place -= size
        return values


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("rho", [0.0, 0.9, 0.999])
def test_fields_have_the_car_covariance(rho, direct):
    mask = np.array([[1, 1, 1, 0, 1], [1, 0, 1, 0, 0], [1, 1, 1, 1, 0]], bool)
    graph = Graph.grid(mask, spacing=(1, 2))
    weights = graph.adjacency().toarray()
    degree = np.where(weights.any(axis=1), weights.sum(axis=1), 1)
    sampler = FieldSampler(graph, rho, direct=direct)
    root = np.array([sampler.draw(UnitVectors(place)) for place in range(40)])
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(np.diag(degree) - rho * weights), 1e-6, 1e-9)


def test_example_1_has_its_step_and_noise_variances():
    study = simulate("temporal", subjects=2000)
    steps = np.diff([subject.y[:, 0] for subject in study.subjects()])
    assert study.thetas.tolist() == [6, 20]
    assert np.mean(steps[:, 1:] * steps[:, :-1]) == pytest.approx(-1 / 7, rel=0.03)
    for cluster, theta in enumerate(study.thetas):
        assert steps[study.labels == cluster].var() == pytest.approx(1 / theta + 2 / 7, rel=0.03)


def test_example_2_has_its_means_and_betas_follow_the_marginals():
    study = simulate("spatial", subjects=3000, grid=(64, 64))
    np.testing.assert_array_equal(study.beta_means, [[1.5, 1.5, 1, 2, 2], [-1.5, -1.5, -1, -2, -2]])
    law = study.marginals()
    test = stats.kstest(
        study.betas[:, 2], lambda x: stats.norm.cdf(x[:, None], law.means[:, 2], law.sds[:, 2]) @ law.weights
    )
    assert test.pvalue > 0.001
    draw = study.draw(7)
    assert draw.fields.var() == pytest.approx(1, rel=0.08)
    assert np.mean((draw.subject.y - draw.fields - study.betas[7][:, None]) ** 2) == pytest.approx(
        1, rel=0.04
    )


def test_the_factor_example_is_fields_times_walks_plus_an_intercept():
    study = simulate("factor")
    draw = study.draw(3)
    assert set(study.betas.ravel()) == {-1, 1}
    noise = draw.subject.y - draw.walks @ draw.fields - study.betas[3]
    assert np.mean(noise**2) == pytest.approx(1, rel=0.04)


def test_subjects_do_not_depend_on_order_or_study_size():
    options = {"grid": (6, 5, 4), "rho": 0.5, "masks": "ragged", "missing": 0.1}
    short = {source.name: source for source in simulate("spatial", subjects=5, **options)}
    longer = simulate("spatial", subjects=9, order="sorted", **options)
    assert (np.diff(longer.labels) >= 0).all()
    for name, source in short.items():
        np.testing.assert_array_equal(source().y, longer[longer.names.index(name)]().y)


def test_atoms_are_shared_and_drift_moves_them():
    assert len(np.unique(simulate("regression", atoms=True).betas, axis=0)) == 2
    study = simulate("regression", subjects=3, clusters=1, beta_sd=0, drift=4)
    assert study.betas[:, 0].tolist() == [0, 2, 4]


def test_ragged_masks_differ():
    first, second = (ragged_mask((80, 80), np.random.default_rng(seed)) for seed in (0, 1))
    assert 3700 < first.sum() < 4400
    assert (first != second).mean() > 0.05


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [((0, 1), (1, 1), 2 * stats.norm.cdf(0.5) - 1), ((0, 1), (0, 1), 0), ((0, 1), (0.3, 0), 1)],
)
def test_total_variation(first, second, expected):
    laws = [Marginals(np.ones(1), np.array([[mean]]), np.array([[sd]])) for mean, sd in (first, second)]
    assert total_variation(*laws) == pytest.approx([expected], abs=1e-4)


def test_lists_must_agree_on_the_number_of_clusters():
    with pytest.raises(InputError, match="one entry for each"):
        simulate("temporal", thetas=(1, 2, 3), weights=(1, 1))
