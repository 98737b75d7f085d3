"""The traces of one graph and one pattern of counts, at one rho, for every ratio.

Call N / (ratio D+) a location's strength. If it were the same everywhere, A and Q would share their
eigenvectors, and one spectrum of the graph would give every trace. That uniform medium is the first answer.
What it misses, at edges and gaps, is small and smooth in the ratio. It is measured at ratios on a logarithmic
grid, as they are needed, and interpolated. The derivatives in the ratio are the interpolant's.
"""

import math
import threading
from functools import cached_property

import numpy as np

from ovb.base._types import Array
from ovb.fields._effort import Effort
from ovb.fields._layout import Field
from ovb.fields._spectrum import Spectrum, spectrum, squared
from ovb.fields._traces import Sums, Traces
from ovb.kernels._probing import Probes
from ovb.kernels._solver import Links, reciprocal
from ovb.kernels._spectra import classes, pair_sums, uniform_sums

_STEP = 0.35  # of the grid, in the logarithm of the ratio
_FINE_STEP = _STEP / 2
_NODES = np.arange(-1, 3)  # the grid points around a ratio that its cubic passes through
_ONE = np.ones(1)
_UNEVEN = 0.05  # a pattern's unevenness from which the medium is always corrected


class Pattern:
    """The counts, scaled so that the largest is 1. A `scale` is the largest count divided by the ratio."""

    def __init__(self, layout: Field, counts: Array) -> None:
        self.counts, inverse = counts / counts.max(), reciprocal(layout.degree)
        strengths = self.counts * inverse
        self.strengths, self.sizes = classes(strengths.astype(np.float32, copy=False))
        self.mean = float(self.counts.sum(dtype=float)) / layout.total_degree
        # The uniform medium fills a share of the graph. It has the mean strength, and the mean product of two
        # neighbours' strengths, so scattered gaps weaken it and large holes shrink it.
        links = squared(layout.links)
        product, total = pair_sums(links, strengths * inverse, inverse)
        mean = total / pair_sums(links, inverse, inverse)[0] if total else self.mean
        self.typical = max(product / total, mean / 2) if total else mean
        self.share = mean / self.typical
        unseen = layout.size - self.sizes.sum()
        contrasts = (self.strengths - self.typical) / (self.strengths + self.typical)
        self.unevenness = float(contrasts**2 @ self.sizes + unseen) / layout.size
        self.weakest = 0.0 if unseen and self.share < 0.9 else self.typical / 2


class Table:
    """Each entry depends on the arguments here alone, not on which were asked for before.

    `spectra` holds the runs, by their point on the grid, and Q's under None. They serve any nearby rho, so a
    later table with the same effort and seed may be given them.
    """

    def __init__(
        self,
        layout: Field,
        pattern: Pattern,
        rho: float,
        effort: Effort,
        seed: list[int],
        spectra: dict[int | None, Spectrum],
    ) -> None:
        self._layout, self.pattern, self._rho, self._effort, self._seed = layout, pattern, rho, effort, seed
        dtype = np.float64 if effort.double else layout.dtype
        self._links: Links = layout.links[0], layout.links[1].astype(dtype, copy=False), *layout.links[2:]
        self._degree: Array = layout.degree.astype(dtype, copy=False)
        if None not in spectra:
            run = *self._probes(effort.prior_colours), effort.rho, effort.prior_limits
            spectra[None] = spectrum(self._links, self._degree, *run, layout.components)
        self._spectra, self._prior = spectra, spectra[None]
        self._corrections: dict[int, tuple[Array, bool]] = {}
        self._smoothings: dict[int, tuple[float, bool]] = {}
        self._lock = threading.Lock()

    @cached_property
    def _needs_correction(self) -> bool:
        """Whether the uniform medium may miss more than the scores can bear.

        What it misses is of second order in the strengths' contrasts. The factors are above the largest seen
        on grids, ragged masks, rings and triangulations, with and without gaps.
        """
        effort, pattern = self._effort, self.pattern
        if not (effort.posterior_colours and effort.strength and pattern.unevenness < _UNEVEN):
            return effort.posterior_colours > 0
        coupling = (1 - self._rho) * abs(self._uniform(effort.strength / pattern.weakest)[2])
        missed = pattern.unevenness * np.array([0.35 * self._layout.size, 5 * coupling]) / 2
        return bool((missed > effort.biases).any())

    def _probes(self, count: int) -> tuple[Probes, Array]:
        return self._layout.distant_probes(count, np.random.default_rng([*self._seed, count]))

    @cached_property
    def _posterior_probes(self) -> tuple[Probes, Array]:
        return self._probes(self._effort.posterior_colours)

    def _uniform(self, scale: float) -> Array:
        """`uniform_sums` of the medium, less what its locations would give if they had no neighbours."""
        strength, prior = scale * self.pattern.typical, self._prior
        sums = uniform_sums(prior.points, prior.weights, strength, self._rho)
        alone = uniform_sums(0 * _ONE, self._layout.size * _ONE, strength, self._rho)
        return self.pattern.share * (sums - alone)

    def _posterior(self, scale: float) -> Spectrum:
        diagonal = self._degree + self._degree.dtype.type(scale) * self.pattern.counts
        limits = self._effort.posterior_limits(scale * self.pattern.typical)
        return spectrum(self._links, diagonal, *self._posterior_probes, self._effort.rho, limits)

    def _correction(self, node: int) -> tuple[Array, bool]:
        """What the uniform medium misses of the log-determinant and of its two derivatives in rho."""
        with self._lock:
            if node not in self._corrections:
                scale = math.exp(node * _STEP)
                posterior = self._spectra[node] = self._spectra.get(node) or self._posterior(scale)
                found = posterior.log_det(self._rho) - self._prior.log_det(self._rho)
                self._corrections[node] = found - self._uniform(scale)[[0, 2, 6]], posterior.solved
            return self._corrections[node]

    def _interpolated(self, scale: float) -> tuple[Array, bool]:
        """The corrections, then their first and second derivatives in log scale, as rows.

        The cubic is in strength / (1 + strength), in which they are polynomials at both ends of the range.
        """
        nodes = math.floor(math.log(scale) / _STEP) + _NODES
        found = [self._correction(node) for node in nodes.tolist()]
        strength, steps = scale * self.pattern.typical, np.expm1(nodes * _STEP - math.log(scale))
        offsets = steps / (1 + steps * strength / (1 + strength))
        powers = offsets[:, None] ** np.arange(len(nodes))
        terms = np.linalg.solve(powers, np.array([correction for correction, _ in found]))[:3]
        terms[2] = 2 * terms[2] + terms[1] * (1 - strength) / (1 + strength)
        return terms, all(solved for _, solved in found)

    def traces(self, scale: float) -> Traces:
        pattern, rho, solved = self.pattern, self._rho, self._prior.solved
        sums = self._uniform(scale)
        sums += uniform_sums(*self._prior.missed, scale * pattern.mean, rho)
        strengths = scale * pattern.strengths
        alone = strengths / (1 + strengths)
        sums[[0, 1, 3]] += np.array([np.log1p(strengths), alone, alone**2]) @ pattern.sizes
        if self._needs_correction:
            (value, slope, bend), converged = self._interpolated(scale)
            # d log det = tr M, d tr M = tr M - tr MM and d tr F = tr F - tr MF, for a unit of log scale.
            sums[:5] += value[0], slope[0], value[1], slope[0] - bend[0], value[1] - slope[1]
            # tr FF is no derivative. It keeps the medium's proportion to d tr F / d rho, which is like it.
            sums[5] *= max(1 + value[2] / sums[6], 0) if sums[6] > 0 else 1
            solved = solved and converged
        return Traces.of(sums[0], Sums(*sums[1:6]), rho, solved=solved, exact=False)

    def variances(self, scale: float) -> tuple[Array, bool]:
        """The diagonal of ratio A^-1, roughly, but such that it gives the right tr M."""
        node, x = divmod(math.log(scale) / _FINE_STEP, 1)
        (before, _), (low, solved), (high, _), (after, _) = (
            self._log_smoothing(int(node) + j) for j in range(-1, 3)
        )
        bend = (2 - x) * (before - 2 * low + high) + (1 + x) * (low - 2 * high + after)
        smoothing, counts = (
            math.exp(low + x * (high - low) - x * (1 - x) * bend / 6),
            scale * self.pattern.counts,
        )
        local = reciprocal(self._layout.degree + counts)
        return local * (smoothing / (local @ counts)), solved

    def _log_smoothing(self, node: int) -> tuple[float, bool]:
        """log tr M on a finer grid, for a cubic to go through: the factor model asks in every round."""
        if node not in self._smoothings:
            traces = self.traces(math.exp(node * _FINE_STEP))
            self._smoothings[node] = math.log(max(traces.smoothing, 1e-300)), traces.solved
        return self._smoothings[node]
