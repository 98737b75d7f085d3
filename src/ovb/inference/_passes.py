"""Passes over a fixed set of subjects: the warm-up, and batch VB.

A pass summarises every subject at one anchor and fits the summaries within a trust region around it, which
gives the next anchor. It is Fisher scoring for the shared parameters, with the mixture fitted alongside.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ovb.base._types import Array
from ovb.fields._accuracy import ScoreScatter
from ovb.fields._layout import TRACE_VARIANCE_SHARE
from ovb.inference._findings import with_fixed
from ovb.inference._reading import discounts, in_order, sample_of
from ovb.mixture import _refit
from ovb.mixture._ascent import climb
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._defaults import resolve_priors
from ovb.mixture._intervals import laplace_intervals
from ovb.mixture._subject import FixedClusters
from ovb.models._context import Context
from ovb.models._model import Model
from ovb.models._parameters import RHO, Precision, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._summaries import Summaries
from ovb.population._sample import Groups
from ovb.study._subject import Subject

TRUST_RADIUS = 1.5  # in the shared parameters' coordinates, which are logarithms
_CLOSE = 0.2  # a step below which the anchor is near enough to size the probes for good
_VAGUE = 0.2  # a posterior SD of a coordinate, beyond which the warm-up needs more subjects
_SETTLED = 0.05  # a warm-up ends when its step, squared, is this small in posterior SDs,
_SETTLED_STEP = 0.1  # and no coordinate moves by more than this
_STALLED = 0.5  # the gain in the bound from a step of one posterior SD
_PROBING_SDS = 4  # by which probing may lower the bound between two passes
_SEARCH_BELOW = 10  # times the tolerance: a gain so small that batch VB searches the clusters again
_STOP_BELOW = 20  # and one so small, after that search, that it stops


@dataclass(frozen=True, eq=False)
class Anchor:
    """The fit under which the next subjects are summarised."""

    mixture: Mixture
    priors: Priors
    pooled: Pooled | None = None

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "Anchor":
        return cls(fit.mixture, problem.priors, problem.evidence.pooled)

    def context(self, model: Model, **settings: Any) -> Context:
        """The `settings` are those of `FieldWork`."""
        clusters = FixedClusters.of_mixture(self.mixture, self.priors)
        return Context(
            model.options, self.mixture.shared, self.priors, clusters.believe, self.pooled, **settings
        )


def _anchored(model: Model) -> Array:
    """For each shared parameter, whether summaries hold only near its value at the anchor."""
    return np.array([parameter in model.anchored for parameter in model.parameters])


def near(problem: Problem, shared: Shared, radius: float) -> Problem:
    """The problem with its shared parameters kept where summaries made at `shared` hold."""
    return problem.within(shared, np.where(_anchored(problem.model), radius, np.inf))


def problem_of(
    summaries: Summaries,
    model: Model,
    shared: Shared | None,
    priors: Priors | None = None,
    groups: Groups | None = None,
    *,
    whole: bool = True,
) -> Problem:
    """The `groups` matter only to the fixed terms, which are adjusted for them.

    Of very many subjects a sample is drawn too. Unless the `whole` is needed, the problem is the sample's.
    """
    weights = discounts(model.options, len(summaries))
    chosen = sample_of(weights)
    if chosen is not None and not whole:
        summaries = summaries.take(chosen)
        weights = weights[chosen]
        groups = groups and [groups[i] for i in chosen]
    pooled = model.pool(summaries, weights)
    if pooled is not None and len(pooled.fixed):
        pooled = with_fixed(groups, weights, pooled, model.forms(summaries, pooled))
        if (again := model.given_fixed(summaries, weights, pooled)) is not pooled:
            pooled = with_fixed(groups, weights, again, model.forms(summaries, again))
    evidence = model.evidence(summaries, pooled)
    if chosen is None or not whole:
        return Problem.of(model, evidence, weights, priors or resolve_priors(evidence, model, shared))
    some = model.evidence(summaries.take(chosen), pooled)
    sample = Problem.of(model, some, weights[chosen], priors or resolve_priors(some, model, shared))
    return replace(Problem.of(model, evidence, weights, sample.priors), sample=sample)


def _information(problem: Problem, step: Array) -> float:
    """The step's squared length in posterior SDs."""
    return abs(float(step @ problem.evidence.information() @ step))


def _step(model: Model, fit: Fit, shared: Shared) -> Array:
    """From `shared` to the fit's parameters, in the directions in which summaries are not exact."""
    return (fit.mixture.shared.coordinates - shared.coordinates) * _anchored(model)


def _settled(problem: Problem, step: Array, scatter: ScoreScatter) -> bool:
    """Where the subjects' scores scatter, the precisions are less sure than their information says."""
    precisions = [isinstance(parameter, Precision) for parameter in problem.model.parameters]
    discounted = step / np.where(precisions, math.sqrt(scatter.tau_dispersion), 1)
    return _information(problem, discounted) < _SETTLED and np.abs(step).max() < _SETTLED_STEP


class _TrustRegion:
    """Where the model fits badly Fisher scoring overshoots, and steps swing back."""

    def __init__(self) -> None:
        self.radius = TRUST_RADIUS
        self._last: Array | None = None

    def follow(self, step: Array) -> None:
        """Shrink after a step that undoes half of the last, and grow after one that reaches the edge."""
        if self._last is not None and step @ self._last < -0.5 * (self._last @ self._last):
            self.radius = float(np.abs(step).max()) / 2
        elif np.abs(step).max() > 0.999 * self.radius:
            self.radius = min(1.3 * self.radius, TRUST_RADIUS)
        self._last = step


@dataclass(frozen=True, eq=False)
class WarmUp:
    summaries: Summaries
    anchor: Anchor
    converged: bool
    vague: bool = False  # it gave up, because these subjects leave a shared parameter too uncertain


def _vague(problem: Problem, fit: Fit) -> bool:
    """Whether some combination of the anchored coordinates is too uncertain to anchor later subjects.

    Where subjects' fields differ in kind, as when some have a lesion, Fisher's information overstates what is
    known of rho. Summaries hold least far in that direction, so it is also judged by its robust interval.
    """
    axes = _anchored(problem.model)
    if np.linalg.eigvalsh(problem.evidence.information()[np.ix_(axes, axes)])[0] < _VAGUE**-2:
        return True
    if problem.options.plain or RHO not in problem.model.anchored:
        return False
    rho = laplace_intervals(problem, fit).shared[RHO.name]
    return RHO.coordinate(rho.upper) - RHO.coordinate(rho.lower) > 2 * 1.96 * _VAGUE


def warm_up(
    subjects: Sequence[Subject],
    model: Model,
    workers: int,
    guess: Shared | None = None,
    *,
    may_give_up: bool = False,
) -> WarmUp:
    """Fit a few subjects held in memory. Early passes use few probes."""
    held: dict[Any, Any] = {}
    look = partial(model.first_look, context=replace(model.unanchored(), held=held))
    shared = guess or model.first_anchor(
        subjects, [seen for _, seen in in_order(look, subjects, 0, model, workers)]
    )
    sharers = Counter(filter(None, map(model.structure, subjects)))
    context = Context(model.options, shared, sharers=sharers, rough=True, earlier={}, held=held)
    mixture = None
    region = _TrustRegion()
    clustered = model.anchor_needs_clusters
    for number in range(model.options.max_passes):
        work = partial(model.summarise, context=context)
        summaries = model.stacked([made for _, made in in_order(work, subjects, 0, model, workers)])
        problem = near(problem_of(summaries, model, shared), shared, region.radius)
        moves = clustered and number % 3 == 1  # a search is costly, and the next pass moves little
        fit = _refit.refresh(problem, _refit.start(problem, mixture, shared), moves=moves)
        step = _step(model, fit, shared)
        if not context.rough and _settled(problem, step, context.scatter):
            fit = _refit.polish(problem, fit)[0] if clustered else fit
            step = _step(model, fit, shared)
            if _settled(problem, step, context.scatter):
                return WarmUp(summaries, Anchor.of(problem, fit), converged=True)
        mixture = fit.mixture
        shared = fit.mixture.shared
        anchor = Anchor.of(problem, fit)
        region.follow(step)
        rough = context.rough
        probe_rho = context.probe_rho
        scatter = model.score_scatter(summaries, shared, anchor.pooled) if rough else context.scatter
        if rough and np.abs(step).max() < _CLOSE:
            if may_give_up and _vague(problem, fit):
                return WarmUp(summaries, anchor, converged=False, vague=True)
            # From here the probes stay the same, or a change in their number could keep passes from settling.
            rough = False
            probe_rho = shared.get("rho")
            region = _TrustRegion()
        context = anchor.context(
            model,
            sharers=sharers,
            rough=rough,
            probe_rho=probe_rho,
            earlier=context.earlier,
            held=context.held,
            scatter=scatter,
        )
    return WarmUp(summaries, anchor, converged=False)


@dataclass(frozen=True, eq=False)
class Pass:
    problem: Problem
    fit: Fit  # at the pass's anchor, where its bound is exact
    error: float  # by which probing may have moved the bound since the pass before


def batch_passes(
    read: Callable[[Context], Summaries],
    first: WarmUp,
    model: Model,
    sharers: Counter[str],
    groups: Groups,
    record: Callable[[Fit, float], None],
) -> tuple[Pass, bool]:
    """Batch VB with anchored parameters. `read` makes one pass; a pass that lowers the bound is not kept."""
    anchor = first.anchor
    region = _TrustRegion()
    best = None
    settings: dict[str, Any] = {
        "sharers": sharers,
        "probe_rho": anchor.mixture.shared.get("rho"),
        "earlier": {},
        "scatter": model.score_scatter(first.summaries, anchor.mixture.shared, anchor.pooled),
    }
    if anchor.pooled is not None:  # bounds compare only once every subject's noise level is known
        shared = anchor.mixture.shared
        summaries = read(anchor.context(model, **settings))
        problem = near(problem_of(summaries, model, shared), shared, TRUST_RADIUS)
        anchor = Anchor.of(problem, _refit.refresh(problem, _refit.start(problem, None, shared), moves=False))
    for number in range(model.options.max_passes):
        shared = anchor.mixture.shared
        summaries = read(anchor.context(model, with_bound=True, **settings))
        problem = problem_of(summaries, model, shared, best.problem.priors if best else None, groups)
        held = near(problem, shared, 0.0)
        tolerance = _refit.tolerance(problem)
        fit, _ = climb(held, _refit.start(held, anchor.mixture if best else None, shared), tolerance)
        error = 0.0
        if best and not problem.evidence.exact:
            # A trace's error adds a known share of the score's variance.
            step = fit.mixture.shared.coordinates - best.fit.mixture.shared.coordinates
            error = _PROBING_SDS * math.sqrt(TRACE_VARIANCE_SHARE * _information(problem, step))
        if best is None or fit.bound >= best.fit.bound - error:
            if best:
                region.follow(_step(model, fit, best.fit.mixture.shared))
            best = Pass(problem, fit, error)
            record(fit, error)
        else:
            region.radius = float(np.abs(_step(model, best.fit, shared)).max()) / 3
        around = near(best.problem, best.fit.mixture.shared, region.radius)
        # A full search at the start, and again before stopping.
        proposal, _ = _refit.polish(around, best.fit) if number == 0 else climb(around, best.fit, tolerance)
        if proposal.bound - best.fit.bound < _SEARCH_BELOW * tolerance:
            proposal, _ = _refit.polish(around, proposal)
            if proposal.bound - best.fit.bound < _STOP_BELOW * tolerance:
                # The region may have closed in only because passes kept failing.
                wide = near(best.problem, best.fit.mixture.shared, TRUST_RADIUS)
                left = climb(wide, proposal, tolerance)[0].bound - best.fit.bound
                return best, left < _STALLED + _STOP_BELOW * tolerance
        anchor = Anchor.of(best.problem, proposal)
    assert best is not None
    return best, False
