"""A subject's likelihood for (s, tau, rho), taken at an anchor and good near it.

At a step d from the anchor, in the coordinates (log s, log tau, -log(1 - rho)), the log-likelihood is

    value + slope' d - misfit / 2 * exp(direction' d) - d' curvature d / 2 + lean (1 - e^-u - u).

It has the right gradient and Fisher information at the anchor. `misfit` is the sum of squared standardised
residuals and `direction` the gradient of its logarithm, so the form is exact when s and tau change by one
factor. `value` has the log-determinants only where a bound was asked for.

u is the step in rho's coordinate, and `lean` the score in it. That term has no value or gradient at the
anchor. It turns the score's line, lean * u, into lean * (1 - e^-u), which is linear in rho itself. Images
smoother than any rho can explain have such a likelihood, and next to no Fisher information.
"""

import math
from collections.abc import Sequence

import numpy as np

from ovb.base._types import Array
from ovb.fields._work import Traces
from ovb.kernels._small import profile_forms, restricted_terms
from ovb.models._evidence import Evidence, Messages, Scale
from ovb.models._least_squares import LeastSquares, residual_scale
from ovb.models._parameters import FIELD_PARAMETERS, NOISE, RHO, TAU, Shared
from ovb.models._priors import Priors
from ovb.models._summaries import Summaries, Summary

_NOISE, _TAU, _RHO = map(FIELD_PARAMETERS.index, (NOISE, TAU, RHO))
LIKELIHOOD = (
    "anchor",
    "value",
    "slope",
    "misfit",
    "direction",
    "curvature",
    "lean",
    "freedom",
    "field_values",
    "solved",
    "exact",
)
_PLATEAU = 5.0  # a whole study with less information than this about rho's coordinate only bounds it below
_STRETCHED = 0.25  # the root mean square distance from their anchors at which summaries stop being reliable


def _rates(anchor: Shared) -> Array:
    """The derivatives of (s, tau, -tau rho) in each coordinate, a row for each."""
    noise, tau, rho = anchor.values()
    return np.array([[noise, 0, 0], [0, tau, -tau * rho], [0, 0, -tau * (1 - rho)]])


def profile(
    forms: Array, fit: LeastSquares, anchor: Shared, traces: Sequence[Traces], locations: int, solved: bool
) -> Summary:
    """The likelihood at the best beta, which is `origin`, and the `parts` of its quadratic in beta.

    `forms` (3, g + 1, g + 1) are in (X, y - X fit.beta). They and the parts multiply (s, tau, -tau rho).
    """
    noise, count, rates = anchor[NOISE.name], fit.observations, _rates(anchor)
    # Rounding leaves dust in columns that the subject lacks. Inverted, it would pass for information.
    shift, parts, squares, first, second, rank = profile_forms(
        forms, rates, fit.gram.diagonal() > 0, fit.kept
    )
    misfit = max(squares[_NOISE] + squares[_TAU], 0.0)
    # What beta's own directions tell comes through its message, and must not count twice.
    slope, information = np.array([count / 2, 0, 0]), -0.5 * second
    information[_NOISE, _NOISE] += count / 2
    for part in traces:
        slope += part.slope
        information += part.information
    informative = count > rank and misfit > 1e-12
    curvature = np.zeros((3, 3))
    if count > rank:
        along_scale = information[_NOISE] + information[_TAU]
        curvature = information - along_scale[:, None] * along_scale / (0.5 * (count - rank))
    return fit.summary() | {
        "origin": fit.beta + shift,
        "freedom": float(count - rank),
        "parts": parts,
        "anchor": anchor.coordinates,
        "value": 0.5 * count * math.log(noise / (2 * math.pi)) + sum(part.value for part in traces),
        "slope": slope,
        "misfit": misfit,
        "direction": squares / misfit if informative else np.array([1.0, 0.0, 0.0]),
        "curvature": curvature,
        "lean": slope[_RHO] - 0.5 * (squares[_RHO] + first[_RHO]),
        "field_values": locations * len(traces),
        "solved": solved and all(part.solved for part in traces),
        "exact": all(part.exact for part in traces),
    }


def restricted(summary: Summary, anchor: Shared, kept: Array) -> tuple[Summary, Array]:
    """A `profile` with beta integrated out under a flat prior, as in REML, and beta's covariance."""
    cov, log_det, shares = restricted_terms(summary["parts"], _rates(anchor), kept)
    found = {"value": summary["value"] + 0.5 * log_det, "slope": summary["slope"] - 0.5 * shares}
    return {name: summary[name] for name in LIKELIHOOD} | found, cov


def without_tau(summary: Summary) -> Summary:
    """Profile out tau, for a field whose scale the subject's own walks can take over."""
    misfit, direction = summary["misfit"], summary["direction"]
    score = summary["slope"] - 0.5 * misfit * direction
    information = summary["curvature"] + 0.5 * misfit * np.outer(direction, direction)
    sizes, vectors = np.linalg.eigh(information)  # a tiny subject's need not be positive definite
    information = vectors * np.maximum(sizes, 1e-3) @ vectors.T
    information -= np.outer(information[_TAU], information[_TAU]) / information[_TAU, _TAU]
    of_noise = information[_NOISE, _NOISE]
    direction = np.array([1.0, 0.0, np.clip(information[_NOISE, _RHO] / of_noise, -1, 1)])
    curvature = np.zeros((3, 3))
    curvature[_RHO, _RHO] = information[_RHO, _RHO] - of_noise * direction[_RHO] ** 2
    half = max(of_noise - score[_NOISE], of_noise / 10)
    return summary | {
        "value": summary["value"] + half - 0.5 * misfit,
        "slope": score * [1, 0, 1] + half * direction,
        "misfit": 2 * half,
        "direction": direction,
        "curvature": curvature,
        "freedom": 2 * of_noise,
    }


def _lean_share(score: float, information: float) -> float:
    """How much of the summaries' `lean` to keep, given its sum and Fisher's information about rho.

    Under the model the score is noise, and the likelihood is better taken as quadratic in rho's coordinate.
    It is kept where it stands clear of that noise, by four standard deviations, or where there is next to no
    other curvature.
    """
    if score <= 0:
        return 0.0
    return max(1 - 4**2 * max(information, 0) / score**2, 1 / (1 + (information / _PLATEAU) ** 2))


class AnchoredLikelihood:
    """The likelihoods of n subjects, or of those that are `used`.

    `exact_in_tau` holds where tau acts only through the walks' prior. `noise` holds each subject's log s at a
    value of its own.
    """

    def __init__(
        self,
        summaries: Summaries,
        *,
        exact_in_tau: bool = False,
        noise: Array | None = None,
        used: Array | bool = True,
    ) -> None:
        self._exact_in_tau, self._noise, self._used = exact_in_tau, noise, used
        self._anchor, self._direction = summaries["anchor"], summaries["direction"]
        self._value, self._slope, self._misfit, self._curvature, lean = (
            (summaries[name].T * used).T for name in ("value", "slope", "misfit", "curvature", "lean")
        )
        self._lean = lean * _lean_share(float(lean.sum()), float(self._curvature[:, _RHO, _RHO].sum()))

    def _step(self, shared: Shared) -> Array:
        step = shared.coordinates - self._anchor
        if self._noise is not None:
            step[:, _NOISE] = self._noise - self._anchor[:, _NOISE]
        return step * np.reshape(self._used, (-1, 1))

    def _misfits(self, step: Array) -> Array:
        return self._misfit * np.exp(np.einsum("ia,ia->i", self._direction, step))

    def misfits(self, shared: Shared) -> Array:
        return self._misfits(self._step(shared))

    def __call__(self, shared: Shared) -> Array:
        step = self._step(shared)
        gradient = self._slope - 0.5 * np.einsum("iab,ib->ia", self._curvature, step)
        total = self._value + np.einsum("ia,ia->i", gradient, step) - 0.5 * self._misfits(step)
        return total - self._lean * (np.expm1(-step[:, _RHO]) + step[:, _RHO])

    def scores(self, shared: Shared) -> Array:
        """(n, 3): the gradient of each subject's log-likelihood."""
        step = self._step(shared)
        scores = self._slope - np.einsum("iab,ib->ia", self._curvature, step)
        scores -= 0.5 * self._misfits(step)[:, None] * self._direction
        scores[:, _RHO] += self._lean * np.expm1(-step[:, _RHO])
        return scores

    def fisher(self, weights: Array | float = 1.0) -> Array:
        """Fisher's information, summed over the subjects, each at its own anchor."""
        total: Array = (self._curvature.T * weights).T.sum(axis=0)
        return total + (self._direction.T * self._misfit * weights / 2) @ self._direction

    def information(self, weights: Array | float = 1.0) -> Array:
        total = self.fisher(weights)
        total[_RHO, _RHO] += max(self._lean.sum(), 0)
        return total

    def stretched(self, shared: Shared, weights: Array) -> bool:
        step = self._step(shared)
        distances = np.array([step[:, _NOISE] - step[:, _TAU] * (not self._exact_in_tau), step[:, _RHO]])
        # Near rho = 1 its coordinate can move far and change nothing that the data can tell.
        allowed = _STRETCHED, max(_STRETCHED, 4 / math.sqrt(abs(self.information()[_RHO, _RHO]) + 1e-9))
        return bool((np.average(distances**2, axis=1, weights=weights) > np.square(allowed)).any())


class AnchoredEvidence(Evidence):
    """The summaries of `profile`."""

    def __init__(self, summaries: Summaries, *, exact_in_tau: bool = False) -> None:
        super().__init__(summaries["origin"], summaries["observations"])
        self.governed[TAU.name] = summaries["field_values"]
        self.solved, self.exact = summaries["solved"], bool(summaries["exact"].all())
        self._summaries, self._exact_in_tau = summaries, exact_in_tau
        self._likelihood = AnchoredLikelihood(summaries, exact_in_tau=exact_in_tau)
        parts = np.moveaxis(summaries["parts"], 1, 0)
        self._precision, self._linear = parts[..., :-1].copy(), parts[..., -1].copy()

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        noise, tau, rho = shared.values()
        tau = 1.0 if self._exact_in_tau else tau
        # Plain sums, not a matrix product, so that subjects with equal parts get equal bits.
        linear, precision = (
            noise * parts[0] + tau * parts[1] + -tau * rho * parts[2]
            for parts in (self._linear, self._precision)
        )
        return Messages(self._likelihood(shared)[None], linear[None], precision[None])

    def scale(self) -> Scale:
        return Scale(residual_scale(self._summaries))

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return self._likelihood.misfits(shared), self._summaries["freedom"]

    def information(self) -> Array:
        return self._likelihood.information()

    def stretched(self, shared: Shared, discounts: Array) -> bool:
        return self._likelihood.stretched(shared, discounts * self.observations)
