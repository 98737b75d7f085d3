"""How often the default model's 95% intervals hold the truth, on studies drawn from its own density.

python benchmarks/calibration.py [--studies 200] [MODEL ...]

Visit effects and unequal noise are each planted or absent, with one cluster or three. The fit is told none
of that. A true theta is set against the cluster that holds most of its subjects. `effects` pools the groups'
mean intercepts and slopes and their differences, and `log theta` those rows of log theta.
"""

import argparse
import itertools
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from written_model import SIZES, Study, draw_study

from ovb import OnlineVB
from ovb.posterior._posterior import Posterior


def intervals(study: Study, posterior: Posterior) -> Iterator[tuple[str, float, Any]]:
    """Each interval's column in the table, its true value, and the interval."""
    for name, truth in study.shared.items():
        yield name, truth, posterior.shared[name]
    for label, truth in enumerate(study.thetas):
        cluster = posterior.membership[study.labels == label].sum(axis=0).argmax()
        yield "theta", truth, posterior.clusters[cluster].theta
    for row in posterior.effects:
        if row.group != "all":
            truth = 0.0 if " - " in row.group else study.means[row.term]
            yield "log theta" if row.term == "log theta" else "effects", truth, row


def cell(model: str, clusters: int, studies: int, **planted: bool) -> dict[str, Any]:
    """Percentages over the seeds from 0. A fit that does not converge counts like any other."""
    found = defaultdict(list)
    for seed in range(studies):
        study = draw_study(model, clusters, seed, **planted)
        posterior = OnlineVB(model, threads=1).fit(study.subjects).posterior_
        for name, truth, interval in intervals(study, posterior):
            found[name].append(interval.lower <= truth <= interval.upper)
        found["right count"].append(len(posterior.clusters) == clusters)
        found["converged"].append(posterior.converged)
    return planted | {"clusters": clusters} | {name: 100 * np.mean(hits) for name, hits in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(SIZES)}; all by default")
    parser.add_argument("--studies", type=int, default=200, help="in each cell")
    arguments = parser.parse_args()
    for model in arguments.models or SIZES:
        start = time.process_time()
        with threadpool_limits(1):
            rows = [
                cell(model, clusters, arguments.studies, visit_effects=visits, unequal_noise=unequal)
                for visits, unequal, clusters in itertools.product((False, True), (False, True), (1, 3))
            ]
        seconds = time.process_time() - start
        title = f"{model}, {arguments.studies} synthetic studies a cell ({seconds:.0f} CPU s)"
        table = pd.DataFrame(rows)
        mean = table.iloc[:, 3:].mean().round(1).to_dict()
        print(f"\n{title}\n{table.round(1).to_string(index=False)}\nover the cells: {mean}", flush=True)


if __name__ == "__main__":
    main()
