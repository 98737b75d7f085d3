import itertools

import numpy as np
import pandas as pd
import pytest
from command import ovb
from scipy import ndimage, stats

from ovb import Graph, OnlineVB, Subject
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


GRID = Graph.grid((8, 8))
WIDE = (np.arange(64) < 32).astype(float)


def enhanced(subjects, threads=1):
    fit = OnlineVB("regression", common_space=True, tfce=True, resamples=199, threads=threads).fit(subjects)
    return fit.effect_maps_["x0", "all"]


def test_p_values_are_those_of_flipping_whole_subjects():
    y = np.random.default_rng(0).normal(size=(8, 64)) + 0.5 * WIDE
    found = enhanced([Subject(row[None], np.ones((1, 1)), graph=GRID) for row in y])
    flipped = np.array(list(itertools.product((1, -1), repeat=8)))[..., None] * y
    z = stats.norm.ppf(stats.t.cdf(stats.ttest_1samp(flipped, 0, axis=1).statistic, 7))
    scores = np.abs([Scorer(GRID).signed(each) for each in z])
    exact = np.mean(scores.max(axis=1)[:, None] >= scores[0], axis=0)
    assert np.abs(found.tfce) == pytest.approx(scores[0], rel=0.02, abs=1e-3)
    assert found.p_tfce == pytest.approx(exact, abs=0.09)  # 199 resamples: 2.5 standard errors at most


def test_copies_in_a_nest_add_no_evidence():
    y = np.random.default_rng(1).normal(size=(12, 1, 64)) + 0.7 * WIDE

    def subjects(copies, nested):
        return [
            Subject(
                row,
                np.ones((1, 1)),
                graph=GRID,
                name=f"{index}" + "'" * copy,
                nested_in=str(index) if nested else None,
            )
            for index, row in enumerate(y)
            for copy in range(copies)
        ]

    alone, nested, naive = (
        enhanced(subjects(1, True)),
        enhanced(subjects(3, True), 2),
        enhanced(subjects(3, False)),
    )
    assert nested.p_tfce == pytest.approx(alone.p_tfce, abs=0.011)
    assert naive.p_tfce.mean() < alone.p_tfce.mean() - 0.1


def test_units_with_gaps_get_it_from_their_coordinates_or_ask_for_neighbours(capsys):
    rng = np.random.default_rng(2)
    subject, unit = np.divmod(np.arange(30 * 64), 64)
    table = pd.DataFrame({"subject": subject, "time": 0, "unit": unit, "y": rng.normal(0.6 * WIDE[unit])})
    table = table[(rng.random(len(table)) < 0.9) & ((table.unit != 63) | (table.subject == 5))]
    table.to_csv("bare.csv", index=False)
    table.assign(unit_x=table.unit % 8, unit_y=table.unit // 8).to_csv("placed.csv", index=False)
    fit = "--model regression --formula 1 --common-space --tfce --resamples 199 --quiet"
    assert ovb(f"fit bare.csv {fit} --check") != 0
    assert "--tfce needs the neighbours" in capsys.readouterr().err
    assert ovb(f"fit placed.csv {fit} --out fit") == 0
    units = pd.read_csv("fit/effect-maps/units.csv")
    found = units.p_tfce <= 0.05
    assert found[:32].sum() >= max(24, 1.5 * (units.p_fwe <= 0.05).sum())
    assert not found[48:].any()
    assert units.p_tfce.isna().tolist() == [False] * 63 + [True]
    stored = OnlineVB.load("fit/posterior.npz").effect_maps_["Intercept", "all"]
    assert stored.p_tfce == pytest.approx(units.p_tfce.to_numpy(), nan_ok=True)
