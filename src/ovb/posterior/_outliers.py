"""The values that a fit doubts. `models/_outliers.py` has the rule."""

from collections.abc import Sequence
from typing import NamedTuple


class Outlier(NamedTuple):
    """A value that lies far from the rest."""

    subject: str
    visit: int  # a row of the subject's y
    location: int  # a column of it
    time: float
    value: float
    whole_visit: bool = False  # the visit's other values share its fate


# How the two warnings begin.
SET_ASIDE = "gross outlier(s) set aside"
KEPT = "suspected outlier(s) kept"
NAMED = 10  # in one warning


def describe(fate: str, outliers: Sequence[Outlier], places: Sequence[str] = ()) -> str:
    """The warning. `places` say where the first outliers stand in the user's files, if that is known."""
    places = places or [f"subject {each.subject!r} at time {each.time:.10g}" for each in outliers[:NAMED]]
    named = [
        f"{each.value:.6g} at {place}" + ", with its whole visit" * each.whole_visit
        for each, place in zip(outliers, places, strict=False)
    ]
    more = f"; and {len(outliers) - len(named):,} more" if len(outliers) > len(named) else ""
    return (
        f"{fate}: {'; '.join(named)}{more}. Check each; for a code that means no value, give --missing CODE"
    )
