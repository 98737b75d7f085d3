"""What a fit found, in one form for every model and method, and in the data's own units."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ovb.base._types import Array
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.population._effects import Course, Effect, JointTest
from ovb.population._population import PopulationFit
from ovb.posterior._clusters import Cluster, Estimate, Marginals
from ovb.posterior._outliers import Outlier
from ovb.posterior._separation import separation

SUMMARY_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Posterior:
    model: str
    method: str
    coefficients: tuple[str, ...]
    subjects: tuple[str, ...]  # in the order read
    groups: tuple[str | None, ...]
    # noise_precision and alpha; tau and rho where the model has a field
    shared: dict[str, Estimate]
    clusters: tuple[Cluster, ...]  # largest first; never empty
    membership: Array  # (n, clusters)
    beta_mean: Array  # (n, g)
    beta_sd: Array  # (n, g)
    predictive: dict[str, Marginals]  # by group; "all" is always there
    # (n,) each subject's mean squared standardised residual, about 1 where the model holds, and its count
    misfit: Array
    observations: Array
    priors: Priors
    converged: bool
    warnings: tuple[str, ...] = ()
    # Columns of equal length. The first is the step: "subjects" (online), "pass" (batch) or "draw" (MCMC).
    # Then "clusters" and the means of the shared parameters; batch adds "bound" and "bound_error".
    history: dict[str, Array] = field(default_factory=dict)
    # Numbers of one method only, such as "bound", "r_hat.tau" or "ess.tau".
    diagnostics: dict[str, float] = field(default_factory=dict)
    plain: bool = True  # the paper's model: one noise level, no visit effects, a field with its own level
    effects: tuple[Effect, ...] = ()
    courses: tuple[Course, ...] = ()  # of the groups, or of "all"
    subject_courses: tuple[Course, ...] = ()  # of a few hundred subjects at most
    noise_sd: Array | None = None  # (n,); None where all have 1 / sqrt(noise_precision)
    # "visit_sd": of a typical visit's shift. "noise_sd_low", "noise_sd_high": the 5th and 95th percentiles
    # over subjects. A key is absent where the data cannot tell.
    variation: dict[str, float] = field(default_factory=dict)
    outliers: tuple[Outlier, ...] = ()  # the values that were set aside
    suspects: tuple[Outlier, ...] = ()  # those that were named, but kept
    atoms: bool = False  # a cluster's members share one beta
    fixed: tuple[str, ...] = ()  # the names of the columns whose coefficients all subjects share
    pooled: Pooled | None = None  # what a new subject is read under
    nests: tuple[str | None, ...] = ()  # each subject's `nested_in`; empty where subjects are independent
    own: Array | None = None  # (3, n, g) estimate, standard error and p, from each subject's data alone
    local_noise: bool = False  # forecasts let the noise vary by location and level; not so before format 3
    # Of the coefficients, and then of log theta in a model with walks. Effects and tests follow from them.
    populations: tuple[PopulationFit, ...] = ()
    tests: tuple[JointTest, ...] = ()

    def has_density(self, group: str) -> Array:
        """(g,) false where a group's data say nothing of a coefficient, so that its density is others'."""
        count = len(self.coefficients)
        if not self.populations or group not in self.populations[0].groups:
            return np.ones(count, bool)
        return self.populations[0].identifies(self.populations[0].design_map(group)[:count])

    def summary(self) -> dict[str, Any]:
        """The content of summary.json, less the timings."""
        clusters, modes = [], separation(self.clusters, self.atoms).modes
        for place, cluster in enumerate(self.clusters):
            entry: dict[str, Any] = {"weight": float(cluster.weight), "size": float(cluster.size)}
            entry |= {"beta_mean": cluster.beta_mean.tolist(), "beta_cov": cluster.beta_cov.tolist()}
            for name in ("weight_interval", "beta_mean_interval"):
                entry |= {} if (interval := getattr(cluster, name)) is None else {name: interval.tolist()}
            entry["mode"] = next((number for number, mode in enumerate(modes) if place in mode), None)
            clusters.append(entry | ({"theta": asdict(cluster.theta)} if cluster.theta else {}))
        return {
            "format": SUMMARY_FORMAT,
            "model": self.model,
            "method": self.method,
            "subjects": len(self.subjects),
            "converged": self.converged,
            "coefficients": list(self.coefficients),
            **{name: asdict(estimate) for name, estimate in self.shared.items()},
            "clusters": clusters,
            "plain": self.plain,
            "effects": [row._asdict() for row in self.effects],
            "tests": [test._asdict() for test in self.tests],
            "variation": self.variation,
            "outliers": [outlier._asdict() for outlier in self.outliers],
            "suspects": [outlier._asdict() for outlier in self.suspects],
            "warnings": list(self.warnings),
            "diagnostics": self.diagnostics,
        }
