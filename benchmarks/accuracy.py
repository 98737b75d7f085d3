"""How well one default pass recovers known truths, over ten seeds: python benchmarks/accuracy.py"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from ovb import OnlineVB
from ovb.posterior._posterior import Posterior
from ovb.simulation._distance import total_variation
from ovb.simulation._simulation import Simulation, simulate


def errors(study: Simulation, posterior: Posterior) -> dict[str, float]:
    truth, shared = study.options, {name: estimate.mean for name, estimate in posterior.shared.items()}
    clusters = [cluster for cluster in posterior.clusters if cluster.weight > 0.02]
    found = {
        "clusters": len(clusters),
        "s, % off": 100 * abs(shared["noise_precision"] / truth.noise_precision - 1),
    }
    if "rho" in shared:
        found["rho, off"] = abs(shared["rho"] - (truth.rho or 0))
    if truth.model == "spatial" and truth.rho is not None:
        found["tau, % off"] = 100 * abs(shared["tau"] / truth.tau - 1)
    if truth.model == "spatial":
        true = study.marginals(plain=posterior.plain)
        found["total variation"] = total_variation(posterior.predictive["all"], true).mean()
    if study.thetas is not None and len(clusters) == len(study.thetas):
        thetas = np.sort([cluster.theta.mean * shared.get("tau", 1) for cluster in clusters if cluster.theta])
        found["(tau) theta, % off"] = 100 * np.abs(thetas / study.thetas - 1).max()
        found["weight, off"] = max(abs(cluster.weight - 1 / len(clusters)) for cluster in clusters)
    if truth.model == "factor":
        found["adjusted Rand index"] = adjusted_rand_score(study.labels, posterior.membership.argmax(axis=1))
    if posterior.coefficients:
        misses = np.abs(posterior.beta_mean - study.true_coefficients(plain=posterior.plain))
        found["betas covered, %"] = 100 * np.mean(misses <= 1.96 * posterior.beta_sd)
    return found


def report(title: str, model: str, **settings: Any) -> None:
    studies = (simulate(model, seed=seed, **settings) for seed in range(10))
    table = pd.DataFrame([errors(study, OnlineVB(model).fit(study).posterior_) for study in studies])
    print(f"\n{title}\n{table.agg(['min', 'median', 'max']).round(4).to_string()}")


if __name__ == "__main__":
    report("Example 1", "temporal")
    report("Example 1, one cluster", "temporal", thetas=(10,))
    report("Example 1, three clusters, sorted", "temporal", thetas=(2, 12, 72), order="sorted")
    report("Example 2, K = 4,096", "spatial", grid=(64, 64))
    for rho in (0.5, 0.9, 0.99):
        report(
            f"CAR field, rho {rho}, ragged masks",
            "spatial",
            subjects=100,
            grid=(80, 80),
            rho=rho,
            masks="ragged",
        )
    report("Example 4, the factor model", "factor")
