"""A fit in words and rounded numbers, for the page and the console alike. A table's first row is its head."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ovb.base._types import Array
from ovb.output._tables import clusters_by_group, effects_by_term, is_contrast
from ovb.population._effects import Effect, JointTest
from ovb.population._tabulation import term_of
from ovb.posterior._clusters import Estimate
from ovb.posterior._posterior import Posterior
from ovb.posterior._separation import Separation

Table = list[list[str]]

TITLES = {"noise_precision": "noise precision"}
CONSOLE_WIDTH = 100
_NAMED_TERMS = 6


def aligned(rows: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded(mean: float, lower: float, upper: float) -> list[str]:
    """The three numbers to one decimal place: the second digit of the interval's half width."""
    half = (upper - lower) / 2
    size = max(abs(mean), abs(lower), abs(upper))
    if not (0 < half < math.inf and 1e-4 < size < 1e7):
        digits = 2 + math.ceil(math.log10(size / half)) if 0 < half < math.inf else 3
        return [f"{value:.{min(digits, 10)}g}" for value in (mean, lower, upper)]
    places = min(max(1 - math.floor(math.log10(half)), 0), 10)
    return [f"{value:z.{places}f}" for value in (mean, lower, upper)]


def interval(mean: float, lower: float, upper: float) -> str:
    return "{} ({} to {})".format(*rounded(mean, lower, upper))


def with_error(mean: float, se: float) -> str:
    """The mean to the second digit of its standard error, and that in brackets."""
    return f"{rounded(mean, mean - se, mean + se)[0]} ({rounded(se, 0, 2 * se)[0]})"


def _positive(estimate: Estimate) -> str:
    """An interval may span powers of ten, so each number keeps at least three digits of its own."""
    width = estimate.upper - estimate.lower
    needed = 2 + math.ceil(math.log10(abs(estimate.mean) / width)) if width > 0 and estimate.mean else 3
    digits = min(max(needed, 3), 10)
    texts = [f"{value:#.{digits}g}".rstrip(".") for value in (estimate.mean, estimate.lower, estimate.upper)]
    texts = [f"{float(text):.0f}" if "e+" in text and abs(float(text)) < 1e7 else text for text in texts]
    return "{} ({} to {})".format(*texts)


def _p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:#.2g}"


def headline(posterior: Posterior, found: Separation) -> str:
    joined = ", not clearly separated" if len(found.modes) == 1 < len(posterior.clusters) else ""
    sizes = f"{counted(len(posterior.subjects), 'subject')} in {counted(len(posterior.clusters), 'cluster')}"
    return f"{posterior.model.capitalize()} model, {posterior.method} fit: {sizes}{joined}"


def effect_rows(posterior: Posterior, limit: int) -> Table:
    """At most `limit` effects, term by term. The groups' own means give way first, then later terms."""
    terms = effects_by_term(posterior)
    rows: list[Effect] = [row for term in terms for row in (*term.means, *term.contrasts)]
    if len(rows) > limit:
        groups = set(posterior.groups)
        # The subjects' own terms and the fixed ones take turns, so that 58 sites do not crowd out time.
        turns = {
            term.name: turn
            for own in (True, False)
            for turn, term in enumerate(term for term in terms if bool(term.means) == own)
        }
        rows = [row for row in rows if row.group not in groups]
        shown = set(sorted(rows, key=lambda row: -1 if is_contrast(row, groups) else turns[row.term])[:limit])
        rows = [row for row in rows if row in shown]
    return effect_table(rows)


def effect_table(rows: Sequence[Effect]) -> Table:
    return [["term", "group", "estimate (95% interval)", "p"]] + [
        [row.term, row.group, interval(row.estimate, row.lower, row.upper), _p_value(row.p)] for row in rows
    ]


def joint_table(tests: Sequence[JointTest]) -> Table:
    return [["joint test", "F (degrees of freedom)", "p"]] + [
        [test.test, f"{test.f:#.3g}".rstrip(".") + f" ({test.df1}, {test.df2:.1f})", _p_value(test.p)]
        for test in tests
    ]


def joint_rows(posterior: Posterior, limit: int) -> Table:
    """At most `limit` joint tests, the widest first. One of a single row only repeats that row."""
    fixed = set(map(term_of, posterior.fixed))
    tests = [
        test._replace(
            test=f"{test.test} has an effect" if test.test in fixed else f"groups differ in {test.test}"
        )
        for test in posterior.tests
        if test.df1 > 1
    ]
    shown = set(sorted(tests, key=lambda test: -test.df1)[:limit])
    return joint_table([test for test in tests if test in shown])


def adjustment_text(posterior: Posterior) -> str:
    """What the fixed terms do to the meaning of the other effects; nothing where there are none."""
    rows = [term.contrasts[0] for term in effects_by_term(posterior) if not term.means]
    fixed = [row.term for row in rows if row.group == "all" and row.term != "Intercept"]
    if not fixed:
        return ""
    names = ", ".join(fixed[:_NAMED_TERMS]) + " and others" * (len(fixed) > _NAMED_TERMS)
    text = f"Terms whose coefficients all subjects share: {names}."
    if posterior.coefficients:
        text += " The other rows are adjusted for these terms, and means are for where they are 0."
    return text


def shared_rows(posterior: Posterior) -> Table:
    rows = [[TITLES.get(name, name), _positive(value)] for name, value in posterior.shared.items()]
    return [["", "mean (95% interval)"], *rows]


def _most_telling(posterior: Posterior, count: int) -> Array:
    """The places of the coefficients in which the clusters differ most, beside their spread within."""
    weights = np.array([cluster.weight for cluster in posterior.clusters])
    means = np.array([cluster.beta_mean for cluster in posterior.clusters])
    between = weights @ (means - np.average(means, axis=0, weights=weights)) ** 2 * (len(weights) > 1)
    within = weights @ np.array([cluster.beta_cov.diagonal() for cluster in posterior.clusters])
    return np.sort(np.argsort(-between / np.where(within > 0, within, np.inf), kind="stable")[:count])


def cluster_rows(posterior: Posterior, coefficients: int) -> Table:
    """With at most so many coefficients."""
    shown = _most_telling(posterior, coefficients)
    walks = ["theta"] if posterior.clusters[0].theta else []
    rows = [["cluster", "weight", "size", *walks, *(posterior.coefficients[j] for j in shown)]]
    for place, cluster in enumerate(posterior.clusters):
        weight = f"{cluster.weight:.3f}"
        if cluster.weight_interval is not None and len(posterior.clusters) > 1:
            weight = interval(cluster.weight, *cluster.weight_interval)
        if cluster.beta_mean_interval is None:
            texts = [f"{mean:.{4 if abs(mean) < 1000 else 7}g}" for mean in cluster.beta_mean[shown]]
        else:
            texts = [interval(cluster.beta_mean[j], *cluster.beta_mean_interval[:, j]) for j in shown]
        theta = [_positive(cluster.theta)] if cluster.theta else []
        rows.append([str(place), weight, f"{cluster.size:.1f}", *theta, *texts])
    return rows


def cluster_group_rows(posterior: Posterior, limit: int) -> Table:
    """The first `limit` groups' subjects in each cluster; no rows without groups, or with one cluster."""
    clusters = range(len(posterior.clusters))
    rows = [["group", *(f"cluster {place}" for place in clusters)]]
    if len(clusters) > 1:
        for group, part in clusters_by_group(posterior).head(limit * len(clusters)).groupby("group"):
            cells = zip(part["subjects"], part["share"], strict=True)
            rows.append([str(group), *(f"{size:,.1f} ({share:.0%})" for size, share in cells)])
    return rows


def _named(places: Sequence[int]) -> str:
    *most, last = map(str, places)
    return f"clusters {', '.join(most)} and {last}" if most else f"cluster {last}"


def separation_text(posterior: Posterior, found: Separation) -> str:
    if len(posterior.clusters) == 1:
        return "The subjects form one cluster: the fit found no subgroups."
    sentences = []
    if len(found.modes) == 2:
        sentences.append("A dip in the density separates {} from {}.".format(*map(_named, found.modes)))
    elif len(found.modes) > 2:
        sentences.append(f"Dips in the density separate these: {'; '.join(map(_named, found.modes))}.")
    if joined := [_named(mode) for mode in found.modes if len(mode) > 1]:
        sentences.append(
            f"No clear dip separates {', nor '.join(joined)}: they may be one skewed or heavy-tailed "
            "population, so do not read them as subtypes."
        )
    if found.small:
        verb, whose = ("have", "they are subgroups") if found.small[1:] else ("has", "it is a subgroup")
        sentences.append(
            f"{_named(found.small).capitalize()} {verb} too few members to tell whether {whose}, "
            "or the tail of one population."
        )
    return " ".join(sentences)


def variation_text(posterior: Posterior) -> str:
    """How much visits and noise levels vary, in the data's unit."""
    variation = posterior.variation
    noise_sd = posterior.shared["noise_precision"].mean ** -0.5
    if posterior.plain:
        return (
            f"Noise has a standard deviation (SD) of {noise_sd:.3g}. This is the plain model, which takes "
            "it to be the same for all subjects, and lets no visit shift as a whole."
        )
    text = f"Noise has a standard deviation (SD) of {noise_sd:.3g} overall."
    if "noise_sd_low" in variation and "noise_sd_high" in variation:
        low, high = (f"{variation[key]:.2g}" for key in ("noise_sd_low", "noise_sd_high"))
        text += (
            " It hardly differs between subjects."
            if low == high
            else f" Nine in ten subjects have a noise SD between {float(low):g} and {float(high):g}."
        )
    if variation.get("visit_sd") == 0:
        text += " There is no sign that the values of a visit shift together."
    elif "visit_sd" in variation:
        shift = float(f"{variation['visit_sd']:.2g}")
        text += f" Beyond that, all the values of a visit shift together, with an SD of {shift:g}."
    return text
