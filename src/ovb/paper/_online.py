"""The paper's online algorithm (section 4), corrected.

statistics <- (1 - h) statistics + the new subject's, and posterior = prior + statistics. It starts from the
prior, and a subject's share of each cluster is settled when it is read. With moves, the mixture is also
refitted to the summaries each time their number doubles.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ovb.base._types import Array
from ovb.inference._finish import finish, history_row, unsettled
from ovb.inference._reading import Entry, discounts, load
from ovb.inference._stream import Stream
from ovb.mixture import _refit
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._components import Components
from ovb.mixture._defaults import resolve_priors
from ovb.mixture._sticks import Sticks
from ovb.models._model import model_of
from ovb.models._priors import Priors
from ovb.paper._expected import ExpectedEvidence
from ovb.paper._globals import (
    MAX_ITERATIONS,
    Totals,
    context_of,
    factor_intervals,
    field_first,
    gamma_factor,
    scale_model,
    totals_of,
    update_field,
)
from ovb.paper._local import summarise
from ovb.paper._rho import RhoGrid
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Source, Subject

_MAX_TURNS = 100  # of the local and the global step, for one subject
_SUBJECTS_FOR_PRIORS = 32  # are read first, for default priors to follow their scale


def _change(before: Mixture, after: Mixture, priors: Priors) -> float:
    """The largest move: in a shared coordinate, or on average over the clusters."""
    moved = (after.components.means - before.components.means) / np.sqrt(priors.spread.diagonal())
    of_clusters = np.abs(moved).max(axis=1, initial=0) + np.abs(np.log(after.thetas / before.thetas))
    return float(
        max(
            np.abs(after.shared.coordinates - before.shared.coordinates).max(),
            after.sticks.weights @ of_clusters,
        )
    )


@dataclass(eq=False)
class MeanFieldStream(Stream):
    """The global factors, and the discounted sums that they come from."""

    priors: Priors | None = None
    mixture: Mixture | None = None
    totals: Totals | None = None
    rho: Array = field(default_factory=lambda: np.empty(0))  # q(rho) on the grid

    def __post_init__(self) -> None:
        self._scale_model = scale_model(self.model)

    @cached_property
    def _grid(self) -> RhoGrid:
        return RhoGrid(self.options)

    def warming(self) -> bool:
        return self.priors is None

    def try_warm_up(self, threads: int, *, must: bool) -> None:
        """Settle the priors on the held subjects, start the factors there, and absorb those subjects."""
        if not must and len(self.held) < _SUBJECTS_FOR_PRIORS:
            return
        options = self.options
        grid = self._grid
        simple = self._scale_model
        context = self._scale_model.unanchored()
        rough = simple.evidence(
            simple.stacked([simple.summarise(subject, context) for subject in self.held]), None
        )
        self.priors = priors = resolve_priors(rough, self.model)
        # The means of the default priors are far out in their tails, so those give way to the data's scale.
        shared, step = self.model.start(rough.scale())
        given = options.priors.noise_precision, options.priors.tau, options.priors.theta, priors.alpha
        pairs = zip(given, (shared["noise_precision"], shared.get("tau", 1.0), step, 1.0), strict=True)
        noise, tau, theta, alpha = (law[0] / law[1] if law else value for law, value in pairs)
        count = 1 if options.uses_moves else options.truncation
        self.mixture = Mixture(
            shared.with_values(noise_precision=noise, tau=tau, rho=float(grid.prior @ grid.points)),
            Sticks.update(np.zeros(count), alpha, priors.alpha, options.truncation, sort=False),
            Components.at_prior(priors, count, options.mixing == "gaussian"),
            np.full(count, theta),
            np.full(count, priors.theta[0]),
        )
        held = self.held
        self.held = []
        for subject in held:
            self._absorb(subject)

    def advance(self, sources: Iterator[Source], threads: int) -> Iterator[None]:
        for source in sources:
            subject = load(source, len(self.roster), self.model, self.roster)
            self.roster.check(Entry.of(subject))
            self._absorb(subject)
            self.roster.add(Entry.of(subject))
            yield

    def _absorb(self, subject: Subject) -> None:
        """Alternate the subject's local step with the global step until nothing changes."""
        assert self.priors is not None and self.mixture is not None
        theta = float(np.average(self.mixture.thetas, weights=self.mixture.sticks.counts + 1e-12))
        mixture = self.mixture
        earlier = self.totals
        summary = None
        # The first turn is at least squares, so that an atom moves before a field can take its place.
        for turn in range(_MAX_TURNS):
            context = context_of(mixture, self.priors, self.options)
            before = mixture
            assert context.believe is not None
            summary = summarise(subject, context, self.priors, self._grid, theta, summary, min(turn, 1))
            evidence = ExpectedEvidence.of([summary])
            membership = context.believe(evidence).membership[:, None]
            mixture, earlier, totals = self._global_step(mixture, earlier, evidence, membership)
            if turn and _change(before, mixture, self.priors) < self.options.tolerance:
                break
        self.mixture = mixture
        self.totals = totals
        assert summary is not None
        self.summaries.append(summary.summary())
        count = len(self.summaries)
        if self.options.uses_moves and count >= 8 and count.bit_count() == 1:
            problem, fit = self._restarted()
            self.mixture = mixture = (fit := _refit.refresh(problem, fit)).mixture
            assert isinstance(problem.evidence, ExpectedEvidence)
            self.totals = totals_of(problem.evidence, mixture, self.priors, fit.membership, problem.discounts)
        if not self.history or count >= 1.1 * self.history[-1]["subjects"]:
            self.history.append(history_row(self.mixture, subjects=count))

    def _global_step(
        self, mixture: Mixture, earlier: Totals | None, evidence: ExpectedEvidence, membership: Array
    ) -> tuple[Mixture, Totals | None, Totals]:
        """The new mixture, and about its means the totals without and with the subject."""
        assert self.priors is not None
        options = self.options
        priors = self.priors
        totals = totals_of(evidence, mixture, priors, membership, np.ones(1))
        if earlier is not None:
            totals = earlier.plus(totals, 1 - options.forgetting(len(self.summaries) + 1))
        shared = mixture.shared
        components = mixture.components
        if evidence.origin.size:
            components = components.updated(totals.clusters, priors)
            step = components.means - mixture.components.means
            totals = replace(totals, clusters=totals.clusters.about(step, components))
            earlier = earlier and replace(earlier, clusters=earlier.clusters.about(step, components))
        shared = shared.with_values(
            noise_precision=float(gamma_factor(totals.noise, priors.noise_precision)[1])
        )
        if model_of(options).has_field:
            shared, self.rho, _ = update_field(totals.field, shared, priors, self._grid, options.tolerance)
        shapes, thetas = gamma_factor(totals.walks, priors.theta)
        sticks = self._settled_sticks(totals.clusters.counts, mixture.sticks.alpha[1])
        return Mixture(shared, sticks, components, thetas, shapes), earlier, totals

    def _settled_sticks(self, counts: Array, alpha: float) -> Sticks:
        """The fixed point of q(v) and q(alpha), by secants: with empty sticks, plain iteration crawls."""
        assert self.priors is not None
        options = self.options
        last = None
        for attempt in itertools.count():
            sticks = Sticks.update(
                counts, alpha, self.priors.alpha, options.truncation, sort=options.uses_moves
            )
            point = np.log(alpha)
            gap = np.log(sticks.alpha[1] / alpha)
            if abs(gap) < options.tolerance or attempt == MAX_ITERATIONS:
                break
            slope = (gap - last[1]) / (point - last[0]) if last and point != last[0] else -1.0
            alpha = float(np.exp(point + np.clip(-gap / slope if slope < 0 else gap, -1, 1)))
            last = (point, gap)
        return sticks

    def _restarted(self) -> tuple[Problem, Fit]:
        """The current mixture, evaluated on all the summaries so far."""
        assert self.priors is not None and self.mixture is not None
        problem, _, self.rho = field_first(
            ExpectedEvidence(self.summaries.stacked()),
            self.mixture.shared,
            self.model,
            self.priors,
            self._grid,
        )
        return problem, _refit.start(problem, self.mixture, None)

    def conclude(self) -> Posterior:
        """Without moves, the factors are reported as the stream left them."""
        assert self.priors is not None and self.mixture is not None
        count = len(self.summaries)
        converged = True
        if self.options.uses_moves:
            problem, fit = self._restarted()
            fit, converged = _refit.polish(problem, fit)
        else:
            evidence = ExpectedEvidence(self.summaries.stacked())
            problem = Problem.of(self.model, evidence, discounts(self.options, count), self.priors)
            fit = problem.evaluate(self.mixture)
        history = [row for row in self.history if row["subjects"] < count]
        history.append(history_row(fit.mixture, subjects=count))
        intervals = factor_intervals(problem, fit, self._grid, self.rho)
        return finish(problem, fit, self.roster, history, unsettled(converged), intervals)
