"""What a finished fit says beside its clusters: effects, courses, noise levels and outliers."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import stdtr, stdtrit

from ovb.base._types import Array
from ovb.kernels._small import generalised_inverse
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._intervals import Intervals
from ovb.models._evidence import Findings, Forms
from ovb.models._pooled import Pooled
from ovb.population._courses import observed_courses
from ovb.population._population import (
    MAX_GROUPS,
    Groups,
    Regressions,
    estimate_effects,
    fixed_coefficients,
    mean_effects,
)
from ovb.posterior._clusters import Marginals
from ovb.posterior._effects import Course, Effect
from ovb.posterior._outliers import Outlier
from ovb.posterior._posterior import Posterior

_DRAWN_SUBJECTS = 300
_COURSE_SUBJECTS = 20_000  # whose visits give the times and the mean design of a course
_NAMED_OUTLIERS = 5


def _regressions(found: Forms, own: tuple[str, ...], fixed: tuple[str, ...]) -> Regressions:
    precision, linear = found.forms[:, :-1, :-1].copy(), found.forms[:, :-1, -1].copy()  # contiguous
    return Regressions(own, fixed, found.origin, precision, linear)


def with_fixed(groups: Groups | None, pooled: Pooled, found: Forms) -> Pooled:
    (count, own), total = found.origin.shape, found.forms.sum(axis=0)[:-1, :-1]
    names = tuple(map(str, range(len(total))))
    fixed = fixed_coefficients(_regressions(found, names[:own], names[own:]), groups or [None] * count)
    return replace(
        pooled, fixed=fixed, overlap=generalised_inverse(total[:own, :own].copy())[0] @ total[:own, own:]
    )


def _some(count: int, most: int) -> Array:
    return (
        np.sort(np.random.default_rng(0).choice(count, most, replace=False))
        if count > most
        else np.arange(count)
    )


def _centred(law: Marginals, means: Array) -> Marginals:
    """A group's density has the group's own mean: the subjects' betas are shrunk towards all the groups."""
    return replace(law, means=law.means + np.nan_to_num(means - law.weights @ law.means))


def _theta_effects(
    intervals: Intervals, groups: Groups, reference: str | None
) -> tuple[list[Effect], tuple[str, ...]]:
    if intervals.log_thetas is None:
        return [], ()
    rows, warnings = mean_effects("log theta", intervals.log_thetas, groups, reference)
    means, widened = {"all", *groups}, []
    for row in rows:  # doubt about the shared parameters moves all the means alike
        se = math.sqrt(row.se**2 + intervals.shared_doubt * (row.group in means))
        half = float(stdtrit(len(groups) - 1, 0.975)) * se
        p = float(2 * stdtr(len(groups) - 1, -abs(row.estimate) / se))
        wide = row._replace(se=se, lower=row.estimate - half, upper=row.estimate + half, p=p)
        widened.append(wide if wide.upper > row.upper else row)
    return widened, warnings


def _outliers(found: Findings, pooled: Pooled, names: tuple[str, ...]) -> tuple[Outlier, ...]:
    visits, aside = found.visits, np.flatnonzero(found.visits.seen & ~found.kept)
    return tuple(
        Outlier(names[owner], int(visit - visits.starts[owner]), place, float(visits.times[visit]), value)
        for visit, owner in zip(aside, visits.owners(aside), strict=True)
        for place, value in [visits.culprit(int(visit), pooled.fences)]
    )


def _outlier_warning(outliers: tuple[Outlier, ...]) -> list[str]:
    if not outliers:
        return []
    named = [
        f"subject {each.subject!r} at time {each.time:g} ({each.value:g})"
        for each in outliers[:_NAMED_OUTLIERS]
    ]
    more = f" and {len(outliers) - len(named)} more" if len(outliers) > len(named) else ""
    return [
        f"gross outlier{'s' * (len(outliers) > 1)} set aside, each with its visit: {', '.join(named)}{more}; "
        "correct the values, or mark them as missing"
    ]


def _subject_courses(found: Findings, names: tuple[str, ...]) -> tuple[Course, ...]:
    visits, courses = found.visits, []
    for i in _some(len(names), _DRAWN_SUBJECTS):
        rows = visits.starts[i] + np.flatnonzero(found.kept[visits.starts[i] : visits.starts[i + 1]])
        courses += [Course(names[i], visits.times[rows], visits.means[rows])] if len(rows) else []
    return tuple(courses)


def with_findings(posterior: Posterior, problem: Problem, fit: Fit, intervals: Intervals) -> Posterior:
    evidence, shared, reference = problem.evidence, fit.mixture.shared, problem.options.reference
    forms = evidence.forms(shared, fit.messages, fit.membership, problem.priors)
    effects = estimate_effects(
        _regressions(forms, posterior.coefficients, posterior.fixed), posterior.groups, reference
    )
    of_theta, theta_warnings = _theta_effects(intervals, posterior.groups, reference)
    pooled = evidence.pooled and replace(evidence.pooled, fixed_cov=effects.fixed_cov)
    warnings = (*effects.warnings, *theta_warnings) if len(evidence) > 1 else ()
    posterior = replace(posterior, effects=(*effects.rows, *of_theta), warnings=warnings, pooled=pooled)
    if pooled is None or (found := evidence.findings(shared)) is None:
        return posterior
    chosen, starts = _some(len(evidence), _COURSE_SUBJECTS), found.visits.starts
    owners = np.repeat(chosen, lengths := starts[chosen + 1] - starts[chosen])
    rows = np.arange(len(owners)) + np.repeat(starts[chosen] - (lengths.cumsum() - lengths), lengths)
    kept, outliers = found.kept[rows], _outliers(found, pooled, posterior.subjects)
    if found.mean_rows is None:
        courses = observed_courses(
            found.visits.times[rows][kept],
            found.visits.means[rows][kept],
            owners[kept],
            posterior.groups,
            MAX_GROUPS,
        )
    else:
        courses = effects.courses(
            np.column_stack([found.visits.times[rows], found.mean_rows(chosen)])[kept], owners[kept]
        )
    everyone = posterior.predictive["all"]
    predictive = {
        name: law if law is everyone or name not in effects.means else _centred(law, effects.means[name])
        for name, law in posterior.predictive.items()
    }
    return replace(
        posterior,
        predictive=predictive,
        courses=courses,
        subject_courses=_subject_courses(found, posterior.subjects),
        noise_sd=found.noise_sd,
        variation=found.variation,
        outliers=outliers,
        warnings=(*_outlier_warning(outliers), *warnings),
    )
