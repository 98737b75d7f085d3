import numpy as np
import pytest
from experiments.densities import cell_densities
from experiments.outcomes import Outcome, Outcomes
from experiments.scores import adjusted_rand_index, density_scores
from experiments.tables import coverage

from ovb.posterior._clusters import Marginals


def two_modes(shift=0.0, sd=0.2, weights=(0.5, 0.5)):
    return Marginals(np.array(weights), np.array([[-2.0], [2.0]]) + shift, np.full((2, 1), sd))


def test_adjusted_rand_index_against_counting_pairs():
    first, second = np.random.default_rng(0).integers(3, size=(2, 40))
    second[:20] = first[:20]
    pairs = np.triu_indices(40, 1)
    a, b = ((labels[:, None] == labels)[pairs] for labels in (first, second))
    chance = a.mean() * b.mean()
    expected = ((a & b).mean() - chance) / ((a.mean() + b.mean()) / 2 - chance)
    assert adjusted_rand_index(first, second) == pytest.approx(expected)
    assert adjusted_rand_index(first, 2 - first) == 1


def test_mode_scores_measure_a_known_shift_and_width():
    scores = density_scores(two_modes(shift=0.2, sd=0.1, weights=(0.3, 0.7)), two_modes())
    assert scores["mode_error"] == pytest.approx(0.05)
    assert scores["width_ratio"] == pytest.approx(0.5)


def test_a_missing_mode_is_far_off():
    assert density_scores(two_modes(weights=(1, 0)), two_modes())["mode_error"] == pytest.approx(0.25)


def test_a_drawn_spike_keeps_its_mass():
    edges = np.linspace(-3, 3, 50)
    assert cell_densities(two_modes(sd=1e-7), 0, edges) @ np.diff(edges) == pytest.approx(1)


def test_coverage_is_the_share_of_replicates():
    labels = {"recipe": "default", "model": "spatial"}
    fits = Outcomes(Outcome("", labels, {}, {"covered.tau": hit}, [], [], {}) for hit in (1, 1, 1, 0))
    (row,) = coverage(fits).itertuples()
    assert (row.quantity, row.replicates, row.coverage) == ("tau", 4, 0.75)
    assert row.standard_error == pytest.approx((0.75 * 0.25 / 4) ** 0.5)
