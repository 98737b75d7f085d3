"""The traces of one large graph and one pattern of counts, at one rho, for every ratio.

Conjugate gradients on B - rho D from a probe give a Gauss rule for the probe's share of every tr f(S), where
S = B^-1/2 D B^-1/2 (stochastic Lanczos quadrature). One run serves log det(B - rho D) and its derivatives.

If the strength were the same everywhere, A and Q would share their eigenvectors, and the spectrum for B = D+
would give every trace. That homogeneous approximation is the first answer. What it misses, at edges and gaps,
is small and smooth in the ratio. It is measured at ratios on a logarithmic grid, as they are needed, and
interpolated. The derivatives in the ratio are the interpolant's.
"""

import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ovb.base._types import Array
from ovb.fields._accuracy import ProbePlan
from ovb.fields._layout import GraphLayout, squared
from ovb.fields._traces import Traces, TraceSums
from ovb.kernels._probing import Probes, probe
from ovb.kernels._solver import Links, reciprocal, solve
from ovb.kernels._spectra import classes, deflate, pair_sums, uniform_sums

_LEAST_RHO = 0.3  # a run at rho = 0 would see nothing of D
_STEP = 0.35  # of the grid, in the logarithm of the ratio
_FINE_STEP = _STEP / 2
_NODES = np.arange(-1, 3)  # the grid points around a ratio that its cubic passes through
_UNEVEN = 0.05  # a pattern's unevenness from which the approximation is always corrected
# What the approximation misses of tr M for each location, and of tr F as a share of it, for a unit of
# unevenness. Both are above the largest seen on grids, ragged masks, rings and triangulations, with gaps too.
_MISSED_SMOOTHING = 0.35
_MISSED_COUPLING = 5
# The places in `uniform_sums`. The last is d tr F / d rho.
_LOG_DET, _M, _F, _MM, _MF, _FF, _F_SLOPE = range(7)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """tr f(S) is about weights @ f(points), and exactly that where f is a quadratic."""

    points: Array
    weights: Array
    constants: tuple[Array, Array]  # the points and weights to add, for the true share of the constant fields
    solved: bool

    def log_det(self, rho: float) -> Array:
        """log det(I - rho S), and its first two derivatives in rho."""
        slopes = self.points / (1 - rho * self.points)
        return np.array([np.log1p(-rho * self.points), -slopes, -(slopes**2)]) @ self.weights


def _tridiagonal(paths: Array, lengths: Array | int) -> tuple[Array, Array]:
    """The diagonal and off-diagonal of the Lanczos matrices of solves whose `paths` lie end to end."""
    steps, ratios = paths.T.copy()
    ratios[np.cumsum(lengths) - 1] = 0.0
    diagonal = 1 / steps
    diagonal[1:] += (ratios / steps)[:-1]
    return diagonal, np.sqrt(ratios) / steps


def _pooled(paths: list[Array], masses: Array, tolerance: float) -> Array:
    """One short path for the sum of many probes' rules, by a solve with their Lanczos matrices as blocks."""
    if len(paths) == 1:
        return paths[0]
    lengths = np.array([len(path) for path in paths])
    diagonal, beside = _tridiagonal(np.concatenate(paths), lengths)
    rows = np.arange(diagonal.size, dtype=np.int32)
    weights = np.column_stack([np.roll(beside, 1), beside]).ravel()
    columns = np.column_stack([np.roll(rows, 1), np.roll(rows, -1)]).ravel()
    links = np.empty(0, np.int64), weights, np.arange(0, weights.size + 1, 2), columns
    start = np.zeros(diagonal.size)
    start[np.cumsum(lengths) - lengths] = np.sqrt(masses)
    # The longest path's length is enough, whatever the residual: the rule then has all the probes' moments.
    limits = tolerance / 10, 2 * lengths.max()
    return solve(links, diagonal, np.ones(diagonal.size), 1.0, start, *limits, None, 0.0, 0.0)[1]


def _with_moments(points: Array, weights: Array, moments: Array, reach: float) -> tuple[Array, Array]:
    """Add the points 0 and +-`reach`, with the weights that give these three first `moments`."""
    total, first, second = moments - points ** np.arange(3)[:, None] @ weights
    odd = first / reach / 2
    even = second / reach**2 / 2
    added = [even - odd, total - 2 * even, even + odd]
    return np.append(points, [-reach, 0, reach]), np.append(weights, added)


def spectrum(
    links: Links,
    diagonal: Array,
    probes: Probes,
    sizes: Array,
    rho: float,
    limits: tuple[float, int],
    components: tuple[Array, Array] | None = None,
) -> Spectrum:
    """The spectrum for B = `diagonal`, good up to about this `rho`. `sizes` count each colour's locations.

    Where B is D+, each of the graph's `components` has the eigenvalue 1. Those are deflated, since a short
    run would miss them.
    """
    rho = max(rho, _LEAST_RHO)
    inverse = reciprocal(diagonal)
    paths = []
    masses = []
    deflated = 0.0
    solved = True
    for colour in np.flatnonzero(sizes).tolist():
        start = probe(probes, colour, diagonal)
        share = deflate(start, diagonal, *components) if components else 0.0
        _, path, converged = solve(links, diagonal, inverse, rho, start, *limits, None, 0.0, 0.0)
        deflated += share
        solved &= converged
        if len(path):
            paths.append(path.copy())  # a view of a far longer array
            masses.append(max(sizes[colour] - share, 0))
    path = _pooled(paths, np.array(masses), limits[0])
    centre, beside = _tridiagonal(path, len(path))
    values, vectors = eigh_tridiagonal(centre, beside[:-1], check_finite=False)
    points = np.append(np.minimum((1 - values) / rho, 1), 1)
    weights = np.append(sum(masses) * vectors[0] ** 2, deflated)
    # Most of a probe's noise is in tr S and tr SS, which are known, and so serve as control variates.
    moments = np.array([sizes.sum(), 0, pair_sums(squared(links), inverse, inverse)[0]])
    # A three-point Gauss rule for a semicircle has its outer points at sqrt(2) standard deviations.
    reach = min(max(1.4 * math.sqrt(moments[2] / moments[0]), 1e-3), 0.75)
    missed = 0 if components is None else len(components[1]) - 1 - deflated
    constants = _with_moments(np.ones(1), np.array([missed]), np.zeros(3), reach)
    return Spectrum(*_with_moments(points, weights, moments, reach), constants, solved)


class CountPattern:
    """The counts, scaled so that the largest is 1. A `scale` is the largest count divided by the ratio.

    The homogeneous approximation gives the `typical` strength to a `share` of the graph. That matches the
    mean strength, and the mean product of two neighbours' strengths. So scattered gaps lower the strength,
    and large holes the share.
    """

    def __init__(self, layout: GraphLayout, counts: Array) -> None:
        self.counts = counts / counts.max()
        self.mean = float(self.counts.sum(dtype=float)) / layout.total_degree
        inverse = reciprocal(layout.degree)
        strengths = self.counts * inverse
        self.strengths, self.sizes = classes(strengths.astype(np.float32, copy=False))
        links = squared(layout.links)
        product, total = pair_sums(links, strengths * inverse, inverse)
        mean = total / pair_sums(links, inverse, inverse)[0] if total else self.mean
        self.typical = max(product / total, mean / 2) if total else mean
        self.share = mean / self.typical
        unseen = layout.size - self.sizes.sum()
        contrasts = (self.strengths - self.typical) / (self.strengths + self.typical)
        self.unevenness = float(contrasts**2 @ self.sizes + unseen) / layout.size
        has_holes = unseen and self.share < 0.9
        self.weakest = 0.0 if has_holes else self.typical / 2


class SpectralTable:
    """Each entry depends on the arguments here alone, not on which were asked for before.

    `spectra` holds the runs, by their point on the grid, and Q's under None. They serve any nearby rho, so a
    later table with the same plan and seed may be given them.
    """

    def __init__(
        self,
        layout: GraphLayout,
        pattern: CountPattern,
        rho: float,
        plan: ProbePlan,
        seed: list[int],
        spectra: dict[Hashable, Spectrum],
    ) -> None:
        self._layout = layout
        self._pattern = pattern
        self._rho = rho
        self._plan = plan
        self._seed = seed
        self._spectra = spectra
        dtype = np.float64 if plan.double else layout.dtype
        shifts, weights, indptr, indices = layout.links
        self._links: Links = shifts, weights.astype(dtype, copy=False), indptr, indices
        self._degree: Array = layout.degree.astype(dtype, copy=False)
        if None not in spectra:
            probes = self._probes(plan.prior_colours)
            spectra[None] = spectrum(
                self._links, self._degree, *probes, plan.rho, plan.prior_limits, layout.components
            )
        self._prior = spectra[None]
        self._corrections: dict[int, tuple[Array, bool]] = {}
        self._smoothings: dict[int, tuple[float, bool]] = {}
        self._lock = threading.Lock()

    def traces(self, scale: float) -> Traces:
        pattern = self._pattern
        solved = self._prior.solved
        sums = self._homogeneous(scale)
        if self._plan.posterior_colours > self._plan.prior_colours and not self._needs_correction:
            finer = self._short_spectrum(scale * pattern.typical)
            sums[[_M, _MM]] = self._homogeneous(scale, finer)[[_M, _MM]]
            solved = solved and finer.solved
        sums += uniform_sums(*self._prior.constants, scale * pattern.mean, self._rho)
        # What the locations would give if they had no neighbours is exact.
        strengths = scale * pattern.strengths
        alone = strengths / (1 + strengths)
        sums[[_LOG_DET, _M, _MM]] += np.array([np.log1p(strengths), alone, alone**2]) @ pattern.sizes
        if self._needs_correction:
            (value, slope, bend), converged = self._interpolated(scale)
            # d log det = tr M, d tr M = tr M - tr MM and d tr F = tr F - tr MF, for a unit of log scale.
            sums[:_FF] += value[0], slope[0], value[1], slope[0] - bend[0], value[1] - slope[1]
            if sums[_F_SLOPE] > 0:  # tr FF is no derivative. It keeps its proportion to d tr F / d rho.
                sums[_FF] *= max(1 + value[2] / sums[_F_SLOPE], 0)
            solved = solved and converged
        return Traces.of(sums[_LOG_DET], TraceSums(*sums[_M:_F_SLOPE]), self._rho, solved=solved, exact=False)

    def variances(self, scale: float) -> tuple[Array, bool]:
        """The diagonal of ratio A^-1, roughly, but such that it gives the right tr M; and success."""
        node, x = divmod(math.log(scale) / _FINE_STEP, 1)
        found = [self._log_smoothing(int(node) + step) for step in _NODES.tolist()]
        before, low, high, after = (value for value, _ in found)
        bend = (2 - x) * (before - 2 * low + high) + (1 + x) * (low - 2 * high + after)  # Everett's cubic
        smoothing = math.exp(low + x * (high - low) - x * (1 - x) * bend / 6)
        counts = scale * self._pattern.counts
        local = reciprocal(self._layout.degree + counts)
        return local * (smoothing / (local @ counts)), found[1][1]

    def _log_smoothing(self, node: int) -> tuple[float, bool]:
        """log tr M on a finer grid, for a cubic to go through: the factor model asks in every round."""
        if node not in self._smoothings:
            traces = self.traces(math.exp(node * _FINE_STEP))
            self._smoothings[node] = math.log(max(traces.smoothing, 1e-300)), traces.solved
        return self._smoothings[node]

    def _probes(self, count: int) -> tuple[Probes, Array]:
        return self._layout.distant_probes(count, np.random.default_rng([*self._seed, count]))

    @cached_property
    def _posterior_probes(self) -> tuple[Probes, Array]:
        return self._probes(self._plan.posterior_colours)

    def _short_spectrum(self, strength: float) -> Spectrum:
        """Q's spectrum from the posterior's many probes, good only for the smoothing at this strength.

        Near rho = 1 the traces of rho need long runs, but few probes. Those of tau need many, whose runs may
        end as soon as A's would. One spectrum serves a factor of 4 in the strength.
        """
        level = math.floor(math.log(strength, 4))
        with self._lock:
            if ("short", level) not in self._spectra:
                weakest = 4.0**level
                runs = self._plan.rho / (1 + weakest), self._plan.posterior_limits(weakest)
                self._spectra["short", level] = spectrum(
                    self._links, self._degree, *self._posterior_probes, *runs
                )
            return self._spectra["short", level]

    def _homogeneous(self, scale: float, prior: Spectrum | None = None) -> Array:
        """`uniform_sums` at the typical strength, less what the locations would give without neighbours."""
        strength = scale * self._pattern.typical
        prior = prior or self._prior
        sums = uniform_sums(prior.points, prior.weights, strength, self._rho)
        alone = uniform_sums(np.zeros(1), np.array([float(self._layout.size)]), strength, self._rho)
        return self._pattern.share * (sums - alone)

    @cached_property
    def _needs_correction(self) -> bool:
        """Whether the homogeneous approximation may bias the scores by more than the plan allows."""
        plan = self._plan
        pattern = self._pattern
        if not (plan.posterior_colours and plan.strength and pattern.unevenness < _UNEVEN):
            return plan.posterior_colours > 0
        coupling = (1 - self._rho) * abs(self._homogeneous(plan.strength / pattern.weakest)[_F])
        missed = np.array([_MISSED_SMOOTHING * self._layout.size, _MISSED_COUPLING * coupling])
        return bool((pattern.unevenness * missed / 2 > plan.biases).any())

    def _correction(self, node: int) -> tuple[Array, bool]:
        """What the approximation misses of the log-determinant and of its two derivatives in rho."""
        with self._lock:
            if node not in self._corrections:
                scale = math.exp(node * _STEP)
                if node not in self._spectra:
                    diagonal = self._degree + self._degree.dtype.type(scale) * self._pattern.counts
                    limits = self._plan.posterior_limits(scale * self._pattern.typical)
                    self._spectra[node] = spectrum(
                        self._links, diagonal, *self._posterior_probes, self._plan.rho, limits
                    )
                posterior = self._spectra[node]
                found = posterior.log_det(self._rho) - self._prior.log_det(self._rho)
                missed = found - self._homogeneous(scale)[[_LOG_DET, _F, _F_SLOPE]]
                self._corrections[node] = missed, posterior.solved
            return self._corrections[node]

    def _interpolated(self, scale: float) -> tuple[Array, bool]:
        """The corrections, then their first and second derivatives in log scale, as rows; and success.

        The cubic is in strength / (1 + strength), in which they are polynomials at both ends of the range.
        """
        nodes = math.floor(math.log(scale) / _STEP) + _NODES
        corrections, solved = zip(*map(self._correction, nodes.tolist()), strict=True)
        strength = scale * self._pattern.typical
        steps = np.expm1(nodes * _STEP - math.log(scale))
        offsets = steps / (1 + steps * strength / (1 + strength))
        terms = np.linalg.solve(offsets[:, None] ** np.arange(len(nodes)), np.array(corrections))[:3]
        terms[2] = 2 * terms[2] + terms[1] * (1 - strength) / (1 + strength)  # the chain rule
        return terms, all(solved)
