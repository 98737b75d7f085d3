"""The factor model's ascent on what a subject's cells leave. Its fields then have no level."""

import math
from collections.abc import Callable

import numpy as np

from ovb.base._types import Array
from ovb.fields._traces import Sums, Traces
from ovb.kernels._factors import log_sizes, secant_jump, transformed
from ovb.kernels._solver import neighbour_sum
from ovb.models._context import Context
from ovb.models._evidence import Belief
from ovb.models._factor_ascent import Ascent, Site, Walks
from ovb.models._factor_evidence import packed_sites
from ovb.models._parameters import Shared
from ovb.study._subject import Design, Subject

_LEAST_SHARE = 0.1  # a walk that starts near zero would stay there
_NO_BETA = Belief(np.zeros(0), np.zeros((0, 0)), np.ones(1), np.ones(1))


class CentredAscent(Ascent):
    """`believe` gives the mixture's view of the subject, from its walks' packed sites."""

    first_gap = 0.0
    _sizes: tuple[Array, Array] | None = None  # of the factors, before and after the last round

    def __init__(
        self,
        subject: Subject,
        residuals: Array,
        anchor: Shared,
        context: Context,
        believe: Callable[[Array], Belief] | None,
    ) -> None:
        design = Design((), np.empty((len(residuals), 1, 0)))
        centred = Subject(residuals, design, times=subject.times, graph=subject.graph, name=subject.name)
        super().__init__(centred, context, anchor)
        self._believe, self.leeway = believe, context.options.trace_error * (3 if context.rough else 0.5)
        # The first gap now serves only to start from, and must have the unit of the others.
        self.gaps[0] = self.gaps[1:].mean() if len(self.gaps) > 1 else 1.0
        self.shortest_gap = self.gaps.min()

    def first_means(self) -> Array:
        """Shrunk to the size that each field's roughness shows, which saves a round.

        Along a walk of length l the residuals are l eta + noise. Their form in Q is about l^2 K + tr Q / s.
        """
        means, layout = super().first_means(), self.layout
        for walk in means.T:
            if size := walk @ walk:
                along = layout.embed(walk @ self.residuals)
                form = along @ (layout.degree * along - self.rho * neighbour_sum(layout.links, along)) / size
                share = (form - layout.total_degree / self.noise) / layout.size / size
                walk *= math.sqrt(min(max(share, _LEAST_SHARE), 1))
        return means

    def believed(
        self, fields: Array, forms: Array, variances: Array, walks: Walks, belief: Belief | None
    ) -> tuple[Site, Belief]:
        site = self.site(fields, variances, _NO_BETA)
        if self._believe is None:
            return site, self.own_belief(_NO_BETA.beta_mean, walks)
        if belief is not None and belief.membership.max() > 1 - 1e-9:  # no later round will change it
            return site, belief
        return site, self._believe(packed_sites(site.precision, site.gradient(walks), walks.means, self.gaps))

    def ahead(self, before: Walks, after: Walks) -> Walks:
        """A weak factor's size settles geometrically. The last two rounds show the rate, and so the limit."""
        sizes = log_sizes(before.means, before.covs), log_sizes(after.means, after.covs)
        last, self._sizes = self._sizes, sizes
        return after if last is None else Walks(*transformed(*after, secant_jump(*last, *sizes)))

    def traces(self, counts: Array) -> Traces:
        """Less the constant field's share. Its mean is zero by construction, which says nothing about rho."""
        whole, gap = super().traces(counts), 1 - self.rho
        seen = float(counts.sum()) * self.noise / (gap * self.layout.total_degree)
        share = seen / (1 + seen)
        sums = Sums(share, share / gap, share**2, share**2 / gap, (share / gap) ** 2)
        own = Traces.of(math.log1p(seen), sums, self.rho, solved=True, exact=True)
        left = whole.value - own.value, whole.slope - own.slope, whole.information - own.information
        return Traces(*left, whole.solved, whole.exact)
