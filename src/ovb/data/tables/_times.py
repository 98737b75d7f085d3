"""The column `time`: numbers, dates or visit labels, and where time starts."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._names import listed, near_duplicates, span
from ovb.data._options import DataOptions
from ovb.data.tables._dates import compact_dates, looks_dated, packed_formats, read_dates, stray_date
from ovb.data.tables._labels import across_arms, clock_hours, implied_times, in_natural_order, times_option
from ovb.data.tables._table import Table
from ovb.data.tables._values import NumberReader, looks_numeric, normalised, plain_number

# Distances from time 0, in lengths of follow-up. At the first an intercept says little of the data. Past the
# second it is too nearly collinear with the slope for normal equations, which square the ratio.
_FAR, _TOO_FAR = 10, 1e4
_SERIAL = 10_000  # spreadsheets, SAS and Stata count days from 1900 or 1960, and Unix seconds from 1970


@dataclass
class Timeline:
    """How times were understood: all that is needed to read more of them alike."""

    kind: Literal["numbers", "dates", "labels"] = "numbers"
    origin: str | float | None = None  # the date or number that is time 0
    labels: list[str] = field(default_factory=list)  # in order; their times are 1, 2, ...


class TimeReader:
    """Reads a study's times, or reads them as an earlier study did if its timeline is `known`.

    Attributes:
        far: whether the times, as the design gets them, lie far from zero.
    """

    def __init__(
        self, table: Table, options: DataOptions, uses: set[str], walks: bool, known: Timeline | None
    ) -> None:
        """`uses` are the ways in which the formulas use time: as a "line", a "curve" or "levels"."""
        self._table, self._options, self._known = table.source("time"), options, known
        self._notes = table.notes
        self._uses = uses
        self._numeric = bool(uses - {"levels"})
        self._gaps_matter = walks or self._numeric or options.time_origin != "study"
        self._order = table.orders.get("time")
        self.timeline, self.far = known or Timeline(), False

    @property
    def calendar(self) -> bool:
        """Whether the times are dates, counted from one day for all subjects."""
        return self.timeline.kind == "dates" and self._options.time_origin == "study"

    def _fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self._table.path}, row {row}: {cause}")

    def _found(self, kind: Literal["numbers", "dates", "labels"], cells: pd.Series) -> None:
        if self._known and self._known.kind != kind:
            raise self._fault(
                cells.index[0],
                f"time is {cells.iloc[0]!r}, but the fit's times were {self._known.kind}; write these alike",
            )
        self.timeline.kind = kind

    def from_text(self, cells: pd.Series) -> Array:
        """The times of distinct cells, which are indexed by a row on which each occurs."""
        form, text = self._options.time_format, cells.map(normalised)
        if self._options.times:
            return self._given(cells)
        numeric = np.array(list(map(looks_numeric, text)))
        compact = compact_dates(text) if form is None else None
        if form != "number" and (form or compact is not None or any(map(looks_dated, text))):
            return self._dates(text if compact is None else compact)
        if not numeric.any():
            return self._labels(cells)
        if not numeric.all():
            others = cells[~numeric]
            raise self._fault(
                others.index[0],
                f"time is {others.iloc[0]!r}, not a number like the others; mend it, or give its time as in "
                f"--times {shlex.quote(f'{others.iloc[0]}=0')}",
            )
        if form is None and (forms := packed_formats(text)):
            choices = " or ".join(f"--time-format '{form}'" for form in [*forms, "number"])
            cause = f"time {text.iloc[0]!r} and all the others look like dates with no separator"
            if self._gaps_matter:
                raise self._fault(cells.index[0], f"{cause}; say what they are with {choices}")
            self._notes.append(f"{cause}, and were read as numbers; say what they are with {choices}")
        self._found("numbers", cells)
        return NumberReader(self._table.path, "time", self._table.separator)(cells)

    def _given(self, cells: pd.Series) -> Array:
        """Labels by --times. Numbers stand for themselves, unless --times treats numbers as labels."""
        given = self._options.times
        by_number = {
            number: time for label, time in given.items() if (number := plain_number(label)) is not None
        }
        if "time" in self._table.hours:  # a duration may be named as its file shows it
            clocks = {label: clock_hours(label) for label in given}
            by_number |= {hours: given[label] for label, hours in clocks.items() if hours is not None}
        values = []
        for row, cell in cells.items():
            number = plain_number(cell)
            value = given.get(cell, by_number.get(number) if by_number and number is not None else number)
            if value is None:
                raise self._fault(
                    row, f"time {cell!r} is not in --times, which has {listed(given)}; add {cell}=NUMBER"
                )
            values.append(value)
        self._found("numbers", cells)
        return np.array(values, float)

    def _dates(self, cells: pd.Series) -> Array:
        self._found("dates", cells)
        dates = read_dates(cells, self._options.time_format, self._fault, self._notes)
        self._notes += stray_date(cells, dates)
        chosen = self._options.time_origin
        if plain_number(chosen) is not None:
            raise InputError(
                f"{self._table.path}: the times are dates, so --time-origin takes one, not {chosen}"
            )
        if not self._known:
            first = dates.min() if chosen in ("study", "subject") else pd.to_datetime(chosen, utc=True)
            self.timeline.origin = first.tz_localize(None).isoformat(" ").removesuffix(" 00:00:00")
        origin = pd.Timestamp(self.timeline.origin, tz="UTC")
        return (
            (dates.dt.as_unit("us") - origin.as_unit("us")) / pd.Timedelta(days=1).as_unit("us")
        ).to_numpy(float)

    def _labels(self, cells: pd.Series) -> Array:
        self._found("labels", cells)
        written = cells.tolist()
        if self._known:
            for row, cell in cells[~cells.isin(self._known.labels)].items():
                raise self._fault(
                    row, f"time {cell!r} is new to the fit, which has {listed(self._known.labels)}"
                )
        else:
            present = set(written)
            labels = (
                [one for one in self._order if one in present] if self._order else in_natural_order(written)
            )
            doubtful = labels != written and not self._order and not implied_times(labels)
            likely = written if doubtful else labels
            advice = times_option(likely)
            if self._gaps_matter:
                raise self._fault(
                    cells.index[0],
                    f"time is a label ({listed(likely)}), and this fit depends on the gaps between visits; "
                    f"give each label's true time, in the form {advice}",
                )
            if twins := across_arms(labels):
                self._notes.append(
                    f"{twins[0]} and {twins[1]} were taken for two times; to give the arms the same times, "
                    f"give {advice}"
                )
            elif doubtful:
                self._notes.append(
                    f"the visits were put in the order {listed(labels)}; for another, give {advice}"
                )
            self._notes += near_duplicates(labels, "time")
            self.timeline.labels = labels
        return pd.Index(self.timeline.labels, dtype=object).get_indexer(written) + 1.0

    def from_origin(self, times: Array, subjects: Array) -> Array:
        """Each row's time, counted from the origin that was chosen, or that numbers far from zero need."""
        chosen = self._options.time_origin
        if self.timeline.kind == "labels":
            return times
        first, last = np.full(subjects.max() + 1, np.inf), np.full(subjects.max() + 1, -np.inf)
        np.minimum.at(first, subjects, times)
        if chosen == "subject":
            return _difference(times, first[subjects])
        np.maximum.at(last, subjects, times)
        lengths = (last - first)[last > first]
        length = float(np.median(lengths)) if len(lengths) else float(np.ptp(times))
        if self.timeline.kind == "numbers" and not self._known:
            self.timeline.origin = self._number_origin(times, length)
        if isinstance(self.timeline.origin, float):
            times, first = _difference(times, self.timeline.origin), first - self.timeline.origin
        if self._numeric and len(lengths) and not self._known:
            self._doubt_origin(times, first[np.isfinite(first)], length)
        return times

    def _number_origin(self, times: Array, length: float) -> float | None:
        chosen, low = self._options.time_origin, float(times.min())
        if chosen != "study":
            if plain_number(chosen) is None:
                raise InputError(
                    f"{self._table.path}: the times are numbers, so --time-origin takes one, not {chosen}"
                )
            return float(chosen)
        if self._uses == {"line"} and low > _TOO_FAR * length > 0:
            self._notes.append(
                f"time lies far from zero, so it was counted from the earliest, {low:.15g}, which is where "
                "the intercept applies; --time-origin chooses another start"
            )
            return low
        return None

    def _doubt_origin(self, times: Array, entries: Array, length: float) -> None:
        low, high = float(times.min()), float(times.max())
        early, late = np.quantile(entries, [0.1, 0.9])
        self.far = bool(late > _FAR * length)
        distant = low > _FAR * (high - low) or low > max(_SERIAL, high - low)
        distant &= self.timeline.origin is None and "line" in self._uses
        # A calendar's zero means nothing for a subject, whereas that of an age or a dose may.
        calendar = self.timeline.origin is not None or distant
        if late - early > (length / 4 if calendar else length) and self._options.time_origin == "study":
            self._notes.append(
                f"the subjects start at different times ({span(entries.min(), entries.max())}) and are "
                f"followed for about {length:.4g}, so their intercepts, which apply at time 0, and their "
                "clusters may reflect when they entered; --time-origin subject counts from each one's "
                "first visit"
            )
        elif distant:
            self._notes.append(
                f"time runs from {low:.15g} to {high:.15g}, and the intercept applies at 0, far outside the "
                f"data; --time-origin {low:.15g} counts from the first visit"
            )

    def described(self, times: Array) -> str:
        line, options = self.timeline, self._options
        if line.kind == "labels":
            return f"labels, in the order {listed(line.labels, 12)}"
        distinct = np.unique(times[:100_000])
        few = len(distinct) <= 8 and np.isin(times, distinct).all()
        form = ".10g" if times.max() < 1e9 else ".15g"
        shown = (
            ", ".join(f"{time:{form}}" for time in distinct) if few else span(times.min(), times.max(), form)
        )
        start = line.origin if isinstance(line.origin, str | None) else f"{line.origin:.15g}"
        start = "each subject's first visit" if options.time_origin == "subject" else start
        if line.kind == "dates":
            return f"dates, as days since {start}: {shown}"
        kind = "by --times" if options.times else "numbers"
        return f"{kind}, counted from {start}: {shown}" if start else f"{kind}: {shown}"


def _difference(times: Array, origin: Array | float) -> Array:
    """Rounded to the 14 digits that the times had, so that 10.1 - 10 and 20.1 - 20 are one time."""
    largest = max(np.abs(times).max(), np.abs(origin).max(), 1e-100)
    return np.round(times - origin, max(13 - int(np.floor(np.log10(largest))), 0)) + 0.0
