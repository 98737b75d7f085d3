"""The summary of a subject in the regression, spatial and factor models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ovb._priors import Priors
from ovb._types import Array
from ovb.kernels._walks import factor_evidence
from ovb.models._evidence import Evidence, Messages, Scale
from ovb.models._shared import NOISE, RHO, TAU, unpack

_PLATEAU = 5.0  # a whole study with less information than this about rho's coordinate only bounds it below


@dataclass(frozen=True, eq=False)
class Summary:
    """A subject's log-likelihood, taken at the shared parameters `anchor` and good near them.

    At beta = origin and a step d from the anchor it is

        value + slope' d - misfit / 2 * exp(direction' d) - d' curvature d / 2 + lean (1 - e^-u - u),

    which has the right gradient and information at the anchor, and is exact when s and tau change by one
    factor. u is the step in rho's coordinate, and `lean` the score in it. The last term is for images
    smoother than any rho can explain: their likelihood is linear in rho, and has no Fisher information.

    The rest, a quadratic in beta - origin, is linear in (s, tau, -tau rho), with the three `parts`.
    In the regression model all of this is exact.
    """

    origin: Array  # (g,)
    parts: Array  # (3, g, g + 1): the precision, then the linear term
    anchor: Array  # (3,)
    value: float  # has the log-determinants only where a bound was asked for
    slope: Array  # (3,)
    misfit: float
    direction: Array  # (3,)
    curvature: Array  # (3, 3)
    degrees_of_freedom: float
    observations: int
    squares: float  # of the least-squares residuals
    lean: float = 0.0
    field_values: int = 0
    structure: str = ""  # equal where the graph and the gaps are, and so the traces
    solved: bool = True
    exact: bool = True  # no trace was estimated
    # The factor model's Gaussian evidence about its walks, scaled by tau^-1/2, as `factor_evidence` takes it.
    walks: Array | None = None


def _lean_share(score: float, information: float) -> float:
    """How much of the summaries' `lean` to keep, given its sum and Fisher's information about rho.

    Under the model the score is noise, and the likelihood is better taken as quadratic in rho's coordinate.
    It is kept where it stands clear of that noise, or where there is next to no other curvature.
    """
    if score <= 0:
        return 0.0
    return max(1 - 16 * max(information, 0) / score**2, 1 / (1 + (information / _PLATEAU) ** 2))


class SummaryEvidence(Evidence):
    def __init__(self, summaries: Sequence[Summary]) -> None:
        def stack(name: str) -> Array:
            return np.array([getattr(summary, name) for summary in summaries], float)

        self.origin, self.observations = stack("origin"), stack("observations")
        self.field_values, self._squares = stack("field_values"), stack("squares")
        parts = np.moveaxis(stack("parts"), 1, 0)
        self._precision, self._linear = parts[..., :-1].copy(), parts[..., -1].copy()
        self._anchor, self._value, self._slope = stack("anchor"), stack("value"), stack("slope")
        self._misfit, self._direction, self._curvature = (
            stack("misfit"),
            stack("direction"),
            stack("curvature"),
        )
        self._freedom = stack("degrees_of_freedom")
        self._lean = stack("lean")
        self._lean *= _lean_share(float(self._lean.sum()), float(self._curvature[:, RHO, RHO].sum()))
        sites = [summary.walks for summary in summaries if summary.walks is not None]
        self._walks = (np.concatenate(sites), np.cumsum([0, *map(len, sites)])) if sites else None
        self.walk_steps = np.array([site[..., 0].size for site in sites] or [0] * len(summaries), float)

    def _misfits(self, step: Array) -> Array:
        return self._misfit * np.exp(np.einsum("ia,ia->i", self._direction, step))

    def messages(self, shared: Array, thetas: Array, priors: Priors) -> Messages:
        noise, tau, rho = unpack(shared)
        step = shared - self._anchor
        gradient = self._slope - 0.5 * np.einsum("iab,ib->ia", self._curvature, step)
        constant = (self._value + np.einsum("ia,ia->i", gradient, step) - 0.5 * self._misfits(step))[None]
        constant -= self._lean * (np.expm1(-step[:, RHO]) + step[:, RHO])
        weights = (noise, tau, -tau * rho)
        if self._walks is not None:
            first = tau / (priors.walk_variance + 1 / thetas)
            constant = constant + factor_evidence(*self._walks, first, tau * thetas)
            weights = (noise, 1.0, -rho)
        # Plain sums, not a matrix product, so that subjects with equal parts get equal bits.
        linear, precision = (
            weights[0] * parts[0] + weights[1] * parts[1] + weights[2] * parts[2]
            for parts in (self._linear, self._precision)
        )
        return Messages(constant, linear[None], precision[None])

    def scale(self) -> Scale:
        if self._squares.any():
            return Scale(float(self._squares.sum() / self.observations.sum()))
        # Each subject fits its own design exactly, so only differences between subjects show the units.
        return Scale(float(self.origin.var(axis=0).sum()) if (self._freedom < 1).all() else 0.0)

    def misfit(self, shared: Array, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return self._misfits(shared - self._anchor), self._freedom

    def information(self) -> Array:
        """About the shared parameters, summed over the subjects, each at its own anchor."""
        total = self._curvature.sum(axis=0) + (self._direction.T * self._misfit / 2) @ self._direction
        total[RHO, RHO] += max(self._lean.sum(), 0)
        return total

    def distance_from_anchors(self, shared: Array) -> Array:
        """(n, 2) how far each summary is being stretched: in the log of s / tau, and in rho's coordinate."""
        step = shared - self._anchor
        return np.abs(np.column_stack([step[:, NOISE] - step[:, TAU] * (self._walks is None), step[:, RHO]]))
