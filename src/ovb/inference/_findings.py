"""What a finished fit says beside its clusters: the population's fit and all that follows from it."""

from dataclasses import replace

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.inference._doubts import duplicate_warnings, theta_warnings, with_outliers
from ovb.mixture._bound import Fit, Problem
from ovb.mixture._intervals import Intervals
from ovb.models._evidence import Findings, Forms
from ovb.models._pooled import Pooled
from ovb.population._contrasts import contrast_effects
from ovb.population._courses import fitted_courses, mean_design, observed_courses, time_warnings
from ovb.population._effects import ALL, LOG_THETA, Course, Effect
from ovb.population._estimation import fit_means, fit_population, fixed_coefficients
from ovb.population._gls import Likelihoods
from ovb.population._population import PopulationFit
from ovb.population._sample import Groups, Sample, check_reference
from ovb.population._tabulation import design_warnings, effect_rows, joint_tests
from ovb.posterior._clusters import Marginals
from ovb.posterior._posterior import Posterior

_DRAWN_SUBJECTS = 300
_COURSE_SUBJECTS = 5000  # whose visits give the times and the mean design of a course


def _likelihoods(forms: Forms) -> Likelihoods:
    return Likelihoods(forms.origin, forms.quadratic)


def with_fixed(groups: Groups | None, discounts: Array, pooled: Pooled, forms: Forms) -> Pooled:
    """With the population's estimate of the fixed coefficients, under which the clusters are then found."""
    sample = Sample.of(groups or [None] * len(discounts), weights=discounts)
    return replace(pooled, fixed=fixed_coefficients(_likelihoods(forms), sample))


def _some(subjects: Array, most: int) -> Array:
    if len(subjects) <= most:
        return subjects
    return np.sort(np.random.default_rng(0).choice(subjects, most, replace=False))


def _centred(law: Marginals, population: PopulationFit, group: str) -> Marginals:
    """The density with the mean of the group's rows: the subjects' betas are shrunk towards all groups."""
    rows = population.design_map(group)[: len(population.own)]
    shift = population.values(rows) - law.weights @ law.means
    return replace(law, means=law.means + np.where(population.identifies(rows), shift, 0))


def _subject_courses(found: Findings, names: tuple[str, ...]) -> tuple[Course, ...]:
    visits = found.visits
    courses = []
    for i in _some(np.arange(len(names)), _DRAWN_SUBJECTS):
        rows = visits.starts[i] + np.flatnonzero(found.kept[visits.starts[i] : visits.starts[i + 1]])
        if len(rows):
            courses.append(Course(names[i], visits.times[rows], visits.means[rows]))
    return tuple(courses)


def _courses(
    found: Findings, population: PopulationFit, sample: Sample
) -> tuple[tuple[Course, ...], list[str]]:
    """The groups' courses, and warnings about covariates that run with time."""
    chosen = _some(np.flatnonzero(sample.weights), _COURSE_SUBJECTS)
    starts = found.visits.starts
    lengths = starts[chosen + 1] - starts[chosen]
    visits = np.arange(lengths.sum()) + np.repeat(starts[chosen] - (lengths.cumsum() - lengths), lengths)
    kept = found.kept[visits]
    if not kept.any():
        return (), []
    owners = np.repeat(chosen, lengths)[kept]
    times = found.visits.times[visits[kept]]
    if found.mean_rows is None:
        return observed_courses(times, found.visits.means[visits[kept]], owners, sample), []
    design = mean_design(times, found.mean_rows(chosen)[kept], owners)
    return fitted_courses(population, design, times, sample.groups[owners]), time_warnings(population, design)


def _with_effects(posterior: Posterior, sample: Sample, options: FitOptions) -> Posterior:
    """With the rows of effects.csv and tests.csv."""
    effects = []
    tests = []
    warnings = []
    for population in posterior.populations:
        rows, left_out = effect_rows(population, population.rows)
        effects += rows
        tests += joint_tests(population, rows)
        warnings += left_out
    # Only the fit shows whether the data have walks, and it should not be lost for that.
    no_walks = len(posterior.populations) == 1 and posterior.clusters[0].theta is not None
    withheld = [expression for expression in options.contrast if no_walks and LOG_THETA in expression]
    warnings += [f"contrast {each!r} has no row, since the data show no random walk" for each in withheld]
    effects += contrast_effects(
        [each for each in options.contrast if each not in withheld], posterior.populations
    )
    warnings += design_warnings(posterior.populations[0], sample, posterior.groups)
    return replace(
        posterior, effects=tuple(effects), tests=tuple(tests), warnings=tuple(warnings) * (len(sample) > 1)
    )


def with_findings(posterior: Posterior, problem: Problem, fit: Fit, intervals: Intervals) -> Posterior:
    """Fit the population, and add all that follows from it.

    Raises:
        InputError: the reference group, or a row that a contrast names, does not exist.
    """
    evidence = problem.evidence
    options = problem.options
    check_reference(posterior.groups, options.reference)
    sample = Sample.of(posterior.groups, posterior.nests, problem.discounts)
    forms = evidence.forms(fit.mixture.shared, fit.messages, fit.membership, problem.priors)
    population = fit_population(
        _likelihoods(forms),
        sample,
        posterior.coefficients,
        posterior.fixed,
        options.reference,
        with_influence=options.common_space,
    )
    populations = [population]
    if intervals.log_thetas is not None and (evidence.pooled is None or evidence.pooled.wanders):
        of_theta = fit_means(LOG_THETA, intervals.log_thetas, sample, options.reference)
        populations.append(replace(of_theta, common_variance=intervals.shared_variance))
    posterior = replace(posterior, populations=tuple(populations), pooled=evidence.pooled)
    posterior = _with_effects(posterior, sample, options)
    if evidence.pooled is None or (found := evidence.findings(fit.mixture.shared)) is None:
        return posterior
    courses, doubts = _courses(found, population, sample)
    doubts += theta_warnings(posterior, found.noise_sd) + duplicate_warnings(found.visits, posterior.subjects)
    predictive = {
        name: _centred(law, population, name) if name == ALL or name in population.groups else law
        for name, law in posterior.predictive.items()
    }
    posterior = replace(
        posterior,
        predictive=predictive,
        courses=courses,
        subject_courses=_subject_courses(found, posterior.subjects),
        noise_sd=found.noise_sd,
        variation=found.variation,
        warnings=(*posterior.warnings, *doubts),
    )

    def other_way() -> list[Effect]:
        likelihoods = _likelihoods(found.other_way(problem.discounts))
        other = fit_population(
            likelihoods, sample, posterior.coefficients, posterior.fixed, options.reference
        )
        return effect_rows(other, other.rows)[0]

    return with_outliers(posterior, found.suspects, other_way)
