"""The intervals of the shared parameters and of the clusters take the nest as the independent unit."""

import numpy as np
import pytest

from ovb import OnlineVB, Subject
from ovb.simulation._simulation import simulate


def widths(model, subjects):
    posterior = OnlineVB(model, truncation=1).fit(subjects).posterior_
    (cluster,) = posterior.clusters
    positive = [posterior.shared.get(name) for name in ("noise_precision", "tau")] + [cluster.theta]
    found = [np.log(estimate.upper / estimate.lower) for estimate in positive if estimate]
    if rho := posterior.shared.get("rho"):
        found.append(rho.upper - rho.lower)
    return np.append(found, np.diff(cluster.beta_mean_interval, axis=0))


@pytest.mark.parametrize(
    ("model", "settings"),
    [("spatial", {"grid": (7, 7), "rho": 0.7, "trend": True}), ("temporal", {"grid": (4,), "visits": 12})],
)
def test_copies_in_one_nest_add_no_information(model, settings):
    originals = simulate(model, subjects=60, clusters=1, noise_spread=0.3, **settings).subjects()

    def copies(nested):
        return [
            Subject(each.y, each.design, graph=each.graph, nested_in=each.name if nested else None)
            for each in originals
            for _ in range(4)
        ]

    once = widths(model, originals)
    np.testing.assert_allclose(widths(model, copies(nested=False)) / once, 0.5, rtol=0.15)
    np.testing.assert_allclose(widths(model, copies(nested=True)) / once, 1, rtol=0.2)
