"""What a fit found, in one form for every model and method, and in the data's own units."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, stdtrit

from ovb._pooled import Pooled
from ovb._priors import Priors
from ovb._types import Array

SUMMARY_FORMAT = 1


@dataclass(frozen=True)
class Estimate:
    """A posterior mean with its 95% interval."""

    mean: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Cluster:
    weight: float
    size: float  # the undiscounted sum of membership probabilities
    beta_mean: Array  # (g,)
    beta_cov: Array  # (g, g): the spread of the members' beta, or an atom's posterior covariance
    theta: Estimate | None
    # 95% intervals, as (lower, upper); None where the method or an earlier release gave none.
    weight_interval: Array | None = None  # (2,)
    beta_mean_interval: Array | None = None  # (2, g)


class Effect(NamedTuple):
    """A row of effects.csv: an average over the population, with its 95% interval and two-sided p-value."""

    term: str
    group: str  # "all", a group's name, or "B - A"
    estimate: float
    se: float
    lower: float
    upper: float
    p: float


@dataclass(frozen=True, eq=False)
class Course:
    """A mean value over time: a group's, with its 95% band, or one subject's as observed."""

    name: str
    times: Array
    mean: Array
    band: Array | None = None  # (2, times)


class Outlier(NamedTuple):
    """A value so far from the rest that its visit was set aside."""

    subject: str
    visit: int  # a row of the subject's y
    location: int  # a column of it
    time: float
    value: float


@dataclass(frozen=True, eq=False)
class Marginals:
    """The marginal densities of a new subject's coefficients: J Gaussians for each of the g."""

    weights: Array  # (J,), summing to 1
    means: Array  # (J, g)
    sds: Array  # (J, g)

    def density(self, coefficient: int, x: Array) -> Array:
        total = np.zeros(np.shape(x))
        for weight, mean, sd in zip(
            self.weights, self.means[:, coefficient], self.sds[:, coefficient], strict=True
        ):
            total += weight / sd * np.exp(-0.5 * ((x - mean) / sd) ** 2)
        return total / np.sqrt(2 * np.pi)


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
    outliers: tuple[Outlier, ...] = ()
    atoms: bool = False  # a cluster's members share one beta
    fixed: tuple[str, ...] = ()  # the names of the columns whose coefficients all subjects share
    pooled: Pooled | None = None  # what a new subject is read under

    def summary(self) -> dict[str, Any]:
        """The content of summary.json, less the timings."""
        from ovb.mixture._separation import separation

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
            "variation": self.variation,
            "outliers": [outlier._asdict() for outlier in self.outliers],
            "warnings": list(self.warnings),
            "diagnostics": self.diagnostics,
        }


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a fit says about one subject, seen or new."""

    membership: Array  # (clusters,)
    beta_mean: Array  # (g,)
    beta_sd: Array  # (g,)
    fitted: Array  # (T, K): the posterior mean of y less its noise, at gaps too
    fields: Array | None = None  # (m, K): eta, with m = 1 in the spatial model
    walks: Array | None = None  # mu: (T, K) in the temporal model, (T, m) in the factor model


@dataclass(frozen=True, eq=False)
class Forecast:
    """A new observation at each of a subject's (T, K) places is a Student t with this mean and sd."""

    mean: Array
    sd: Array
    degrees: float  # of freedom; infinite for a Gaussian
    membership: Array  # (clusters,)
    beta_mean: Array  # (g,)
    beta_sd: Array
    noise_sd: float

    @property
    def _scale(self) -> Array:
        return self.sd * np.sqrt(1 - 2 / self.degrees)

    @property
    def lower(self) -> Array:
        """With `upper`, the 95% interval."""
        return self.mean - stdtrit(self.degrees, 0.975) * self._scale

    @property
    def upper(self) -> Array:
        return 2 * self.mean - self.lower

    def log_density(self, y: Array) -> Array:
        degrees = min(self.degrees, 1e9)
        constant = betaln(0.5, degrees / 2) + np.log(degrees) / 2 + np.log(self._scale)
        return -constant - (degrees + 1) / 2 * np.log1p(((y - self.mean) / self._scale) ** 2 / degrees)
