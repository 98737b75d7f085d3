"""What a fit says of the values that it doubts, and of differences in theta that noise could explain."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ovb.base._types import Array
from ovb.models._outliers import Suspect, Visits
from ovb.population._effects import LOG_THETA, Effect
from ovb.posterior._outliers import KEPT, SET_ASIDE, Outlier, describe
from ovb.posterior._posterior import Posterior

_NAMED = 3
_COMPARED = 1000  # subjects, in a search for copies
_UNLIKELY = 0.01  # the expected number of copies by chance, if only half of the values were free to differ


def with_outliers(
    posterior: Posterior, suspects: Sequence[Suspect], other_way: Callable[[], Sequence[Effect]]
) -> Posterior:
    """`other_way` gives the effects with all suspects kept, or if they were, with all set aside."""
    if not suspects or posterior.pooled is None:
        return posterior
    found: dict[str, list[Outlier]] = {SET_ASIDE: [], KEPT: []}
    for each in suspects:
        fate = SET_ASIDE if each.verdict >= posterior.pooled.fences.threshold else KEPT
        found[fate].append(Outlier(posterior.subjects[each.subject], *each[1:-1]))
    warnings = [describe(fate, outliers) for fate, outliers in found.items() if outliers]
    way = "kept (--outliers keep)" if found[SET_ASIDE] else "set aside"
    warnings += [f"with the outliers {way}, {moves}" for moves in _moves(posterior.effects, other_way())]
    return replace(
        posterior,
        outliers=tuple(found[SET_ASIDE]),
        suspects=tuple(found[KEPT]),
        warnings=(*warnings, *posterior.warnings),
    )


def _moves(effects: Sequence[Effect], others: Sequence[Effect]) -> list[str]:
    """The rows that would move most, in standard errors. The clusters are not refitted, hence "about"."""
    rows = {(row.term, row.group): row for row in others}
    pairs = [(row, rows[row.term, row.group]) for row in effects if (row.term, row.group) in rows]
    sizes = np.array([abs(other.estimate - row.estimate) / min(row.se, other.se) for row, other in pairs])
    if not pairs:
        return []
    if sizes.max() < 0.1:
        return ["no effect would move by a tenth of its standard error"]
    moves = [
        f"{row.term!r} for {row.group!r} would move from {row.estimate:.3g} to about {other.estimate:.3g} "
        f"(p from {row.p:.2g} to {other.p:.2g})"
        for row, other in (pairs[i] for i in np.argsort(-sizes)[:_NAMED] if sizes[i] >= 0.1)
    ]
    return ["; ".join(moves)]


def duplicate_warnings(visits: Visits, names: Sequence[str]) -> list[str]:
    """For subjects whose visits have the same extremes, and too many different ones for that to be chance."""
    values = np.nan_to_num(visits.low + np.pi * visits.high)
    keys = np.add.reduceat(values, visits.starts[:-1])
    order = np.argsort(keys, kind="stable")
    tied = np.flatnonzero(np.diff(keys[order]) == 0)
    if not len(tied):
        return []

    def extremes(subject: int) -> Array:
        span = slice(*visits.starts[subject : subject + 2])
        return np.append(visits.low[span], visits.high[span])

    # The chance that two values agree, from subjects who are not copies.
    others = [np.unique(extremes(i)) for i in np.delete(order, tied + 1)[:: 1 + len(order) // _COMPARED]]
    counts = np.unique(np.concatenate(others), return_counts=True)[1]
    chance = (counts @ (counts - 1) + 1) / (counts.sum() * (counts.sum() - 1) + 1)
    pairs = [
        f"{names[a]!r} and {names[b]!r}"
        for a, b in zip(order[tied[:_COMPARED]], order[tied[:_COMPARED] + 1], strict=True)
        if np.array_equal(extremes(a), extremes(b), equal_nan=True)
        and len(names) ** 2 * chance ** (len(np.unique(extremes(a))) / 2) < _UNLIKELY
    ]
    if not pairs:
        return []
    return [
        f"subjects {'; '.join(pairs[:_NAMED])}{'; and others' * (len(pairs) > _NAMED)} have the "
        "same values, so one may be a copy of the other; copies make the intervals too narrow, so remove them"
    ]


def theta_warnings(posterior: Posterior, noise_sd: Array | None) -> list[str]:
    """For each significant difference in log theta where the group with larger steps is also noisier.

    The model has one noise level a subject. Where damaged locations are noisier than others, what that level
    misses reads as steps, or as factors.
    """
    if noise_sd is None:
        return []
    groups = np.array(posterior.groups, object)
    logs = {name: np.log(noise_sd[groups == name]) for name in set(posterior.groups) - {None}}
    pairs = {f"{a} - {b}": (a, b) for a in logs for b in logs}
    found = []
    for row in posterior.effects:
        if row.term == LOG_THETA and row.p < 0.05 and row.group in pairs:
            rough, smooth = pairs[row.group][:: 1 if row.estimate < 0 else -1]
            excess = logs[rough].mean() - logs[smooth].mean()
            if excess > np.sqrt(sum(logs[name].var() / len(logs[name]) for name in (rough, smooth))):
                found.append(
                    f"unequal noise could explain the difference in 'log theta' for {row.group!r}: {rough!r} "
                    f"has the lower theta, but also {np.exp(excess):.2g} times the noise, and noise that "
                    "differs between locations or visits can pass for steps"
                )
    return found
