"""Hold the online fit to MCMC, both of the paper's model on the same synthetic data, and time a sweep.

    python benchmarks/mcmc.py [MODEL ...] [--seed 0] [--iterations 5000] [--threads 1]

Regression and spatial are example 3: 400 subjects, 2,500 voxels, 5 visits, and a CAR field with rho 0.9 and
tau 4. They are the default, and the exit status is 1 if either misses a limit. Temporal and factor are
their models' examples, and are not judged.
"""

import argparse
import sys
import time

from ovb import OnlineVB
from ovb.simulation._distance import total_variation
from ovb.simulation._simulation import simulate

STUDIES = {
    "regression": {},
    "spatial": {"grid": (50, 50), "rho": 0.9, "tau": 4.0},
    "temporal": {},
    "factor": {},
}
JUDGED = ("regression", "spatial")


def compare(model, seed, iterations, threads):
    """Print the comparison, and return whether every figure is within its limit."""
    subjects = simulate(model, seed=seed, **STUDIES[model]).subjects()
    settings = {"model": model, "seed": seed, "threads": threads, "plain": True}
    online = OnlineVB(**settings).fit(subjects).posterior_
    OnlineVB(method="mcmc", mcmc={"iterations": 24, "burn_in": 0}, **settings).fit(subjects[:8])  # compiles
    schedule = {"chains": 4, "iterations": iterations, "burn_in": iterations // 5}
    cpu, wall = time.process_time(), time.perf_counter()
    exact = OnlineVB(method="mcmc", mcmc=schedule, **settings).fit(subjects).posterior_
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall

    sweep = cpu / (schedule["chains"] * iterations)
    print(f"\n{model}: {cpu:.0f} s of CPU, {wall:.0f} s of wall time; converged: {exact.converged}")
    print(f"  one sweep, with its share of set-up and summary: {1000 * sweep:.1f} ms (limit 200)")
    passed = exact.converged and sweep < 0.2
    if exact.coefficients:
        distance = total_variation(online.predictive["all"], exact.predictive["all"]).max()
        print(f"  largest total variation between the predictive marginals: {distance:.4f} (limit 0.03)")
        passed &= distance < 0.03
    pairs = {name: (online.shared[name], exact.shared[name]) for name in exact.shared if name != "alpha"}
    for c, cluster in enumerate(exact.clusters):
        if f"ess.theta.{c}" in exact.diagnostics:
            thetas = (other.theta for other in online.clusters)
            pairs[f"theta.{c}"] = min(thetas, key=lambda t: abs(t.mean - cluster.theta.mean)), cluster.theta
    print(f"  {'':16}{'online':>10}{'MCMC':>10}{'gap/SD':>8}{'widths':>8}{'R-hat':>7}{'ESS':>6}")
    for name, (fast, slow) in pairs.items():
        width = slow.upper - slow.lower
        gap = (fast.mean - slow.mean) / (exact.history[name].std() if name in exact.history else width / 3.92)
        ratio = (fast.upper - fast.lower) / width
        r_hat, ess = exact.diagnostics[f"r_hat.{name}"], exact.diagnostics[f"ess.{name}"]
        print(f"  {name:16}{fast.mean:10.5f}{slow.mean:10.5f}{gap:8.2f}{ratio:8.2f}{r_hat:7.3f}{ess:6.0f}")
        passed &= abs(gap) < 0.5 and 0.8 < ratio < 1.25 and ess >= 400
    print(
        f"  {'clusters':52}{exact.diagnostics['r_hat.clusters']:7.3f}{exact.diagnostics['ess.clusters']:6.0f}"
    )
    print(
        "  limits: gap 0.5, widths 0.8 to 1.25, ESS 400;", "all met" if passed else "NOT all met", flush=True
    )
    for warning in exact.warnings:
        print(" ", warning)
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", default=JUDGED)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, default=5000)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(STUDIES):
        parser.error(f"unknown model: {', '.join(sorted(unknown))}")
    passed = {
        m: compare(m, arguments.seed, arguments.iterations, arguments.threads) for m in arguments.models
    }
    return int(not all(passed.get(model, True) for model in JUDGED))


if __name__ == "__main__":
    sys.exit(main())
