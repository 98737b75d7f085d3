"""Visit labels, such as bl, m06 or Week 12: their natural order, and the times that they suggest."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from itertools import pairwise

from ovb.data._names import natural_key

_NUMBER = r"\d{1,9}(?:\.\d{1,9})?"
_SIGNED = rf"(?:(?<![^ _a-z])-)?{_NUMBER}"
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?")
_ARM = re.compile(r"(?<=.)([_ -]arm[_ ]?\d+| \(arm \d+.*\))$")  # REDCap ends each event's name or label so
_SCREENING = re.compile(r"(ses-)?(sc|scr|screen(ing)?)")
_BASELINE = re.compile(r"(ses-)?(bl|bsl|base(line)?|pre|pretest|before)")
_SPAN = r"(day|week|wk|month|mo|year|yr|hour|hr)s?"
_VISIT = r"visit|ses|session|wave|time|timepoint|tp|fu|follow[ _-]?up|scan|mr|round"
_TIME = re.compile(
    rf"([dmtvwy]|({_SPAN}|{_VISIT})[ _-]?)?{_NUMBER}|{_NUMBER}([dhmwy]|min|[ _-]?{_SPAN})|-{_NUMBER}"
    r"|(19|20)\d\d([_.-]\d\d){1,2}"
    r"|(ses-)?(fu|follow[ _-]?up|(pre|post)([ _-]?(op|test|treatment))?|after|final|end)"
)
_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_MOST_SHOWN = 40


def _stem(label: str) -> str:
    return _ARM.sub("", label.casefold())


def _rank(label: str) -> int:
    stem = _stem(label)
    return 0 if _SCREENING.fullmatch(stem) else 1 if _BASELINE.fullmatch(stem) else 2


def is_first_visit(label: str) -> bool:
    return _rank(label) < 2


def looks_like_time(label: str) -> bool:
    """Whether a part of a name, such as 6, m06, week_2 or baseline, may be a visit's time."""
    return is_first_visit(label) or bool(_TIME.fullmatch(_stem(label)))


def across_arms(labels: Sequence[str]) -> list[str]:
    """Two labels that name one event in two arms of a trial, if there are such."""
    first: dict[str, str] = {}
    for label in labels:
        if _ARM.search(label.casefold()) and first.setdefault(_stem(label), label) != label:
            return [first[_stem(label)], label]
    return []


def _events(labels: Sequence[str]) -> list[str]:
    """The labels without their arms."""
    return [_stem(label) if _ARM.search(label.casefold()) else label for label in labels]


def clock_hours(label: str) -> float | None:
    """26:30 as 26.5."""
    clock = _CLOCK.fullmatch(label)
    return (3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)) / 3600 if clock else None


def _numbers(stems: list[str]) -> list[float] | None:
    """The number that tells the labels apart, if nothing else does but a unit of time."""
    hours = [own for stem in stems if (own := clock_hours(stem)) is not None]
    if len(hours) == len(stems):
        # Hours of the day on both sides of a long gap may run past midnight.
        overnight = max(hours) < 24 and any(late - early > 12 for early, late in pairwise(sorted(hours)))
        return None if overnight else hours
    units = [re.search("|".join(_DAYS), stem) for stem in stems]
    days = [_DAYS[unit[0]] for unit in units if unit] if all(units) else [1.0] * len(stems)
    stems = [re.sub(f"({'|'.join(_DAYS)})s?", "", stem) for stem in stems] if all(units) else stems
    for number in (_NUMBER, _SIGNED):  # in ses-01 the dash is no sign
        found = [re.findall(number, stem) for stem in stems]
        if all(len(own) == 1 for own in found) and len({re.sub(number, "#", stem) for stem in stems}) == 1:
            return [float(own[0]) * unit / min(days) for own, unit in zip(found, days, strict=True)]
    return None


def implied_times(labels: Sequence[str]) -> dict[str, float] | None:
    """What the labels seem to say, with a baseline at 0 and a screening at -1. None unless all say a time."""
    later = [label for label in labels if not is_first_visit(label)]
    numbers = _numbers(list(map(_stem, later))) if later else []
    if numbers is None:
        return None
    times = {label: _rank(label) - 1.0 for label in labels} | dict(zip(later, numbers, strict=True))
    return times if len(set(times.values())) == len(set(_events(labels))) else None


def in_natural_order(labels: Sequence[str]) -> list[str]:
    times = implied_times(labels)
    if times:
        return sorted(labels, key=times.__getitem__)
    return sorted(labels, key=lambda label: (_rank(label), natural_key(label.casefold())))


def times_option(labels: Sequence[str]) -> str:
    """--times for these labels, to be checked by the user: what they imply, or else their places."""
    times = implied_times(labels)
    shown = labels[:_MOST_SHOWN]
    events = _events(shown)
    places = map(list(dict.fromkeys(events)).index, events)
    pairs = [
        f"{label}={times[label] if times else place:.10g}" for label, place in zip(shown, places, strict=True)
    ]
    option = "--times " + shlex.quote(",".join(pairs)) + (",..." if len(labels) > len(shown) else "")
    return option if times else f"{option} (these numbers only count the visits)"
