"""The one fit of the population, from which effects, tests, maps, courses and forecasts all follow.

Its p parameters are each group's mean of the g own coefficients, group after group, and then the f fixed
coefficients. Everything that is reported is a contrast of them. They are averages over the subjects, so they
take no notice of clusters and are not shrunk towards each other.

A contrast is a row of p + g numbers. The first p multiply the parameters. The last g say how much it holds of
each of the population's means, which weigh the groups by sizes that would differ in another sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from ovb.base._types import Array
from ovb.models._quadratic import COLLINEAR, estimable
from ovb.population._effects import ALL, JointTest
from ovb.population._gls import parameters_of
from ovb.population._sample import Sample
from ovb.population._sandwich import Sandwich


class Estimates(NamedTuple):
    """Of C contrasts; each array is (C,)."""

    value: Array  # NaN where the contrast is not identified
    se: Array  # NaN also where the subjects show no scatter by which to judge it
    df: Array

    @property
    def interval(self) -> Array:
        """(2, C) the 95% limits."""
        half = stdtrit(self.df, 0.975) * self.se
        return np.stack([self.value - half, self.value + half])

    @property
    def p(self) -> Array:
        return np.asarray(2 * stdtr(self.df, -np.abs(self.value) / self.se))


class Confounding(NamedTuple):
    """Where the data cannot tell some fixed columns from the groups."""

    columns: Array  # (f,) marks those columns
    unadjusted: Array  # (p, p) gives the fit without them, whose means are the groups' rows


class Influence(NamedTuple):
    """What each nest adds to the parameters' errors. The maps need it, and it is not saved."""

    sample: Sample
    values: Array  # (nests, p), with CR2's correction


@dataclass(frozen=True, eq=False)
class PopulationFit:
    """`fit_population` makes one. Its size does not grow with the number of subjects."""

    own: tuple[str, ...]
    fixed: tuple[str, ...]
    groups: tuple[str | None, ...]  # as in `Sample.names`
    reference: str | None
    parameters: Array  # (p,) one solution; only the contrasts that `identifies` mean anything
    gram: Array  # (p, p) of the design
    basis: Array  # (p, coordinates): from the sandwich's coordinates to the parameters
    sandwich: Sandwich
    overall: Array  # (g + f, p) gives the rows of `all`
    shares: Array  # (G, g) of each group in the population's mean; 0 where it cannot estimate a coefficient
    size_cov: Array  # (G, G) `Sample.size_cov`
    overlap: Array  # (G g, f): the means fall by this times a rise in the fixed coefficients that is imposed
    confounding: Confounding | None = None
    common_variance: float = 0.0  # of an error that moves all the means alike
    influence: Influence | None = None

    @property
    def discounted(self) -> bool:
        """Whether earlier subjects count for less."""
        return any((stratum.discounts < 1).any() for stratum in self.sandwich.strata)

    def _padded(self, rows: Array) -> Array:
        return np.pad(rows, ((0, 0), (0, len(self.own))))

    def design_map(self, group: str | None, *, given_fixed: bool = False) -> Array:
        """(g + f, p + g): a row of the design times this is the contrast for the group's mean there.

        A name that is no group's stands for the whole population. `given_fixed` makes the fixed
        coefficients those of `all`, under which the clusters are found. It matters only under confounding.
        """
        own = len(self.own)
        if group is None or group not in self.groups:
            return np.hstack([self.overall, np.eye(len(self.overall), own)])
        places = parameters_of(self.groups.index(group), len(self.groups), own, len(self.fixed))
        if self.confounding and not given_fixed:
            return self._padded(self.confounding.unadjusted[places])
        rows = np.zeros((len(places), len(self.parameters)))
        rows[np.arange(len(places)), places] = 1
        if self.confounding:
            rows[:own] += self.overlap[places[:own]] @ (rows[own:] - self.overall[own:])
            rows[own:] = self.overall[own:]
        return self._padded(rows)

    def mean_given(self, group: str, fixed: Array) -> Array:
        """(g,) the group's mean if the fixed coefficients are held at these values."""
        places = parameters_of(self.groups.index(group), len(self.groups), len(self.own), len(self.fixed))
        means, others = np.split(places, [len(self.own)])
        return self.parameters[means] + self.overlap[means] @ (self.parameters[others] - fixed)

    @cached_property
    def differences(self) -> dict[str, tuple[str, str]]:
        """Each other group and the reference, by the name of their difference."""
        named = [name for name in self.groups if name is not None]
        base = self.reference or next(iter(named), "")
        return {f"{name} - {base}": (name, base) for name in named if name != base}

    @cached_property
    def rows(self) -> dict[tuple[str, str], Array]:
        """The contrast of each (term, group) that effects.csv may have, in its order."""
        own = len(self.own)
        means = {name: self.design_map(name)[:own] for name in self.groups if name is not None}
        differences = {label: means[name] - means[base] for label, (name, base) in self.differences.items()}
        rows = dict(zip(((term, ALL) for term in self.own + self.fixed), self.design_map(None), strict=True))
        for group, contrasts in (means | differences).items():
            rows |= {(term, group): contrast for term, contrast in zip(self.own, contrasts, strict=True)}
        return rows

    def identifies(self, contrasts: Array, also: Array | None = None) -> Array:
        """Whether the data determine each contrast, along with any observations of the contrasts `also`."""
        size = len(self.parameters)
        if self.basis.shape[1] == size:
            return np.ones(len(contrasts), bool)
        gram = self.gram
        if also is not None and (extra := also[:, :size].T @ also[:, :size]).any():
            gram = gram + extra * (gram.trace() / extra.trace())
        return estimable(gram, contrasts[:, :size])

    def between_groups(self, multiples: Array, parameters: Array) -> Array:
        """(..., G) the derivatives of a contrast in the logarithms of the groups' sizes.

        `multiples` are its last g numbers, and `parameters` (..., p) may be those of many locations.
        """
        means = parameters[..., : self.shares.size].reshape(*parameters.shape[:-1], *self.shares.shape)
        departures = means - np.sum(self.shares * means, axis=-2, keepdims=True)
        return np.einsum("...kj,...j->...k", self.shares * departures, multiples)

    def _roots(self, contrasts: Array) -> tuple[Array, Array, Array]:
        """The contrasts in the sandwich's coordinates, in the groups' sizes, and in the common error."""
        weights, multiples = np.split(contrasts, [len(self.parameters)], axis=1)
        common = weights[:, : self.shares.size].sum(axis=1) * np.sqrt(self.common_variance)
        return weights @ self.basis, self.between_groups(multiples, self.parameters), common

    def values(self, contrasts: Array) -> Array:
        """The contrasts' estimates, without asking whether they are identified."""
        return contrasts[:, : len(self.parameters)] @ self.parameters

    def covariance(self, contrasts: Array) -> Array:
        """(C, C) of the contrasts' estimates."""
        whitened, between, common = self._roots(contrasts)
        within = whitened @ (self.sandwich.scatter + self.sandwich.alone) @ whitened.T
        return np.asarray(within + between @ self.size_cov @ between.T + np.outer(common, common))

    def estimate(self, contrasts: Array) -> Estimates:
        """Each contrast with its standard error and degrees of freedom."""
        whitened, between, common = self._roots(contrasts)
        working = np.sum(whitened**2, axis=1)  # the variance under the working model
        scatter = np.sum(whitened @ self.sandwich.scatter * whitened, axis=1)
        alone = np.sum(whitened @ self.sandwich.alone * whitened, axis=1)
        variance = scatter + alone + np.sum(between @ self.size_cov * between, axis=1) + common**2
        identified = self.identifies(contrasts)
        # Most of the variance must be measured, and by more than the rounding errors of subjects that agree.
        measured = identified & (alone < (0.5 - COLLINEAR) * working) & (scatter > COLLINEAR * working)
        return Estimates(
            np.where(identified, self.values(contrasts), np.nan),
            np.sqrt(np.where(measured, variance, np.nan)),
            self.sandwich.freedom(whitened),
        )

    def joint_test(self, name: str, contrasts: Array) -> JointTest | None:
        """Wald's test that identified contrasts are all 0, by Hotelling's law. None for too few nests.

        With Q the Wald statistic of m independent contrasts, and eta the degrees of freedom of their
        covariance, Q (eta - m + 1) / (eta m) has the law F(m, eta - m + 1).
        """
        whitened = self._roots(contrasts)[0]
        lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
        left, singular, _ = np.linalg.svd(whitened / lengths, full_matrices=False)
        independent = singular**2 > COLLINEAR
        contrasts = (left[:, independent] / singular[independent]).T @ (contrasts / lengths)
        count = len(contrasts)
        if count > sum(stratum.counts.sum() for stratum in self.sandwich.strata):
            return None
        freedom = self.sandwich.joint_freedom(self._roots(contrasts)[0])
        cov = self.covariance(contrasts)
        df2 = freedom - count + 1
        if df2 < 1 - COLLINEAR**0.5 or np.linalg.eigvalsh(cov)[0] <= COLLINEAR:
            return None
        values = self.values(contrasts)
        f = float(values @ np.linalg.solve(cov, values) * df2 / (freedom * count))
        return JointTest(name, f, count, float(df2), float(fdtrc(count, df2, f)))
