"""Cells of text to dates. Where a cell could be two dates, the user is asked."""

from __future__ import annotations

import datetime
import re
import shlex
import warnings
from collections.abc import Callable

import pandas as pd

from ovb.base._errors import InputError
from ovb.data._options import YEARS

Fault = Callable[[int, str], InputError]  # from a row and a cause

_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp]\.?[Mm]\.?)?( ?(Z|UTC|GMT))?( ?[+-]\d\d(:?\d\d)?)?"
_MONTH = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|(nov|dec)(ember)?)(?![a-z])",
    re.IGNORECASE,
)
_TRIPLE = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})((?:\D.*)?)")
_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)[/-](0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])[/-]((?:19|20)\d\d)")
_DAY_AND_MONTH = re.compile(rf"([0-3]?\d/[0-3]?\d|[0-3]?\d\.[01]?\d\.)( {_CLOCK})?")
_STAMP = re.compile(r"\d{8}T\d{4,6}Z?")
_PERIOD = re.compile(
    r"((?:19|20)\d\d)[- ]?(?:q([1-4])|m(0?[1-9]|1[0-2])|w(0?[1-9]|[1-4]\d|5[0-3]))", re.IGNORECASE
)
_SHORT_YEAR = re.compile(r"(\d\d)([ ./-]?)([A-Za-z]{3,9})\2(\d\d)")
# The day 0 of spreadsheets, SAS and Stata, and Unix, which an empty or zero cell turns into.
_DAYS_ZERO = ("1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1960-01-01", "1970-01-01")
_COMPACT = re.compile(r"(?:ses-)?((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_PACKED = {
    6: ("%Y%m", "%y%m%d", "%d%m%y", "%m%d%y"),
    7: ("%Y%j", "%Y.%m"),
    8: ("%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # where the year, month and day stand


def looks_dated(cell: str) -> bool:
    if _MONTH.search(cell):
        return any(map(str.isdigit, cell))
    return any(form.fullmatch(cell) for form in (_TRIPLE, _YEAR_AND_MONTH, _DAY_AND_MONTH, _STAMP, _PERIOD))


def _parsed(cells: pd.Series, form: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(cells.astype(object), format=form, errors="coerce", utc=True)
    return dates.where(dates.dt.year.between(*YEARS))


def _digits(cells: pd.Series) -> pd.Series:
    """Packed dates as they were before a program took them for numbers."""
    bare = [re.sub(r"^(\d{5,})\.0$", r"\1", cell) for cell in cells]
    width = max(map(len, bare))
    whole = width in (6, 8) and all(cell.isdecimal() and len(cell) >= width - 1 for cell in bare)
    return pd.Series([cell.zfill(width) for cell in bare] if whole else bare, cells.index, dtype=object)


def compact_dates(cells: pd.Series) -> pd.Series | None:
    """20200131 as 2020-01-31, if that is the form of most cells."""
    found = [_COMPACT.fullmatch(cell.removesuffix(".0")) for cell in cells]
    if 2 * sum(map(bool, found)) <= len(cells):
        return None
    dated = ["-".join(match.groups()) if match else cell for match, cell in zip(found, cells, strict=True)]
    return pd.Series(dated, cells.index, dtype=object)


def packed_formats(cells: pd.Series) -> list[str]:
    """The forms under which every one of these numbers is a date."""
    if len(cells) < 2 or min(map(len, cells)) < 5:
        return []
    digits = _digits(cells)
    widths = set(map(len, digits))
    whole = all(map(str.isdecimal, digits)) and widths != {7}
    # Seven digits may be dates of eight that all lost a zero.
    forms = [(form, digits) for form in _PACKED.get(widths.pop(), ())] if len(widths) == 1 else []
    forms += [] if whole else [(form, digits.str.zfill(8)) for form in _PACKED[8]]
    return [form for form, text in forms if _parsed(text, form).dt.year.between(1900, 2099).all()]


def _year_month_day(match: re.Match[str], order: str) -> tuple[int, int, int] | None:
    parts = [match[1], match[3], match[4]]
    year, month, day = (parts[place] for place in _ORDERS[order])
    if len(year) not in (2, 4) or len(day) > 2 or not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):
        return None
    return int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900), int(month), int(day)


def _strptime(match: re.Match[str], order: str) -> str:
    year = "%Y" if max(len(match[1]), len(match[4])) == 4 else "%y"
    clock = re.fullmatch(r"([ T])\d+:\d\d(:\d\d)?( ?[AP]M)?", match[5])
    ending = ""
    if clock:
        half = (clock[3] or "")[:-2] + "%p" if clock[3] else ""
        ending = f"{clock[1]}{'%I' if half else '%H'}:%M{':%S' if clock[2] else ''}{half}"
    return match[2].join({"y": year, "m": "%m", "d": "%d"}[part] for part in order) + ending


def _year_first(cells: pd.Series, fault: Fault, notes: list[str]) -> list[str]:
    """Rewrite 31/01/2020 or 01/31/20 in the one order that fits every such cell."""
    result = cells.tolist()
    matches = enumerate(map(_TRIPLE.fullmatch, result))
    found = {place: match for place, match in matches if match and len(match[1]) < 4}
    if not found:
        return result
    read = {order: [_year_month_day(match, order) for match in found.values()] for order in _ORDERS}
    fitting = [order for order in _ORDERS if all(read[order])]
    marks = {match[2] for match in found.values()}
    if marks == {"."} and "dmy" in fitting:  # no country writes the month first with points
        fitting = [order for order in fitting if order != "mdy"]
    places = list(found)
    if not fitting:
        best = max(_ORDERS, key=lambda order: sum(map(bool, read[order])))
        place = places[read[best].index(None)]
        raise fault(
            cells.index[place],
            f"time {result[place]!r} is not a date in the order of the others; write dates as YYYY-MM-DD",
        )
    order, *others = fitting
    if others := [other for other in others if read[other] != read[order]]:
        place = next(
            p for p, one, two in zip(places, read[order], read[others[0]], strict=True) if one != two
        )
        choices = " or ".join(f"--time-format '{_strptime(found[place], one)}'" for one in (order, *others))
        firsts = " or ".join(
            {"d": "the day", "m": "the month", "y": "the year"}[one[0]] for one in (order, *others)
        )
        cause = f"time {result[place]!r} may have {firsts} first"
        # With slashes or points, a short year stands last nearly everywhere.
        if others != ["ymd"] or "-" in marks:
            raise fault(cells.index[place], f"{cause}; say which with {choices}")
        notes.append(f"{cause}, and was read with the year last; say which with {choices}")
    for (place, match), date in zip(found.items(), read[order], strict=True):
        result[place] = "{}-{:02}-{:02}".format(*date or ()) + match[5]
    return result


def _spelled_out(cell: str) -> str | None:
    """A cell in a form that pandas reads with no default of its own. None if it has no year."""
    if match := _YEAR_AND_MONTH.fullmatch(cell):
        return f"{match[1] or match[4]}-{match[2] or match[3]:0>2}-01"
    if match := _PERIOD.fullmatch(cell):
        if match[4]:  # the Monday of an ISO week; January 4 always lies in week 1
            start = datetime.date(int(match[1]), 1, 4)
            return str(start + datetime.timedelta(7 * (int(match[4]) - 1) - start.weekday()))
        return f"{match[1]}-{3 * int(match[2]) - 2 if match[2] else int(match[3]):02}-01"
    if month := _MONTH.search(cell):
        cell = re.sub(r"^(\d{1,2}[A-Za-z]{3}\d{2,4}):", r"\1 ", cell)  # SAS's 01JAN2020:00:00:00
        numbers = re.findall(r"\d+", re.sub(_CLOCK, " ", cell))
        if len(numbers) == 1 and len(numbers[0]) == 4:
            return f"1 {month[0]} {numbers[0]}" if ":" not in cell else ""
        return cell if len(numbers) > 1 else None
    return None if _DAY_AND_MONTH.fullmatch(cell) else cell if looks_dated(cell) else ""


def _doubts(cells: pd.Series) -> list[str]:
    """What was assumed for dates with no day, or with two digits on either side of a month's name."""
    notes = []
    partial = [cell for cell in cells if _YEAR_AND_MONTH.fullmatch(cell) or _PERIOD.fullmatch(cell)]
    if 0 < len(partial) < len(cells) and any(map(_TRIPLE.fullmatch, cells)):
        notes.append(f"time {partial[0]!r} has no day, unlike others, and was read as the first; add the day")
    short = [match for cell in cells if (match := _SHORT_YEAR.fullmatch(cell))]
    days, years = ([int(match[place]) for match in short] for place in (1, 4))
    # Days of the month spread widely, and a study's years do not.
    if (
        short
        and 1 <= min(years) <= max(years) <= 31
        and max(days) - min(days) <= max(15, max(years) - min(years))
    ):
        cell, mark, month = short[0][0], short[0][2], "%b" if len(short[0][3]) == 3 else "%B"
        forms = (
            f"--time-format '{mark.join([one, month, two])}'" for one, two in (("%d", "%y"), ("%y", "%d"))
        )
        notes.append(
            f"time {cell!r} may have the day or the year first, and was read with the year last; say which "
            f"with {' or '.join(forms)}"
        )
    return notes


def _in_one_year(cells: pd.Series, fault: Fault, notes: list[str]) -> pd.Series:
    """Dates such as 15 Nov 10:00, if they lie too close for a New Year to be likely between them."""
    timed = all(_MONTH.search(cell) and re.search(_CLOCK, cell) for cell in cells)
    dates = _parsed(cells.map(lambda cell: re.sub(_CLOCK, r"1900 \g<0>", cell)), "mixed")
    if timed and dates.notna().all() and dates.max() - dates.min() < pd.Timedelta(days=183):
        notes.append(
            f"time {cells.iloc[0]!r} has no year, so all dates were taken to lie in one; if not, add it"
        )
        return dates
    fix = "" if timed else ", or give their form, as in --time-format '%b-%y' for Jan-20"
    raise fault(
        cells.index[0],
        f"time {cells.iloc[0]!r} lacks a year or a day, so the visits' order is not known; write dates as "
        f"YYYY-MM-DD{fix}",
    )


def read_dates(cells: pd.Series, form: str | None, fault: Fault, notes: list[str]) -> pd.Series:
    """Timestamps for cells that are indexed by their rows, in strptime's `form` if one is given."""
    if form:
        try:
            short = len(max(cells, key=len)) == 7 and form in _PACKED[8]
            dates = _parsed(cells.str.zfill(8) if short else _digits(cells), form)
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {form!r}: {error}") from None
        if re.search("%[mbBj]", form) and not re.search("%[YyGcx]", form):
            notes.append(f"--time-format {form!r} has no year, so all dates were taken to lie in one")
    else:
        spelled = list(map(_spelled_out, _year_first(cells, fault, notes)))
        if all(cell is None for cell in spelled):
            return _in_one_year(cells, fault, notes)
        if None in spelled:
            place = spelled.index(None)
            raise fault(
                cells.index[place],
                f"time {cells.iloc[place]!r} lacks a year or a day, unlike others; write dates as YYYY-MM-DD",
            )
        dates = _parsed(pd.Series(spelled, cells.index, dtype=object), "mixed")
        notes += _doubts(cells)
    if (unread := dates.isna().to_numpy()).any():
        cell = cells.iloc[unread.argmax()]
        fix = f"of the form {form!r}; mend it or --time-format" if form else "; write dates as YYYY-MM-DD"
        if not form and re.fullmatch(r"[1-6]\d{4}(\.\d+)?", cell):
            fix = " but a spreadsheet's serial number; give the whole column the format of a date"
        raise fault(cells.index[unread.argmax()], f"time {cell!r} is not a date{' ' * bool(form)}{fix}")
    if dates.dt.year.max() - dates.dt.year.min() > 60 and not any(
        re.search(r"\d{4}", cell) for cell in cells
    ):
        last = dates.to_numpy().argmax()
        raise fault(
            cells.index[last],
            f"time {cells.iloc[last]!r} would lie in {dates.iloc[last].year}, and others in "
            f"{dates.dt.year.min()}; write the years with four digits",
        )
    return dates


def stray_date(cells: pd.Series, dates: pd.Series) -> list[str]:
    """The first date is some program's day 0, and lies apart from all the others."""
    first, rest = dates.min(), dates[dates > dates.min()]
    if (
        f"{first:%Y-%m-%d}" not in _DAYS_ZERO
        or rest.nunique() < 2
        or rest.min() - first <= rest.max() - rest.min()
    ):
        return []
    place = dates.to_numpy().argmin()
    return [
        f"time is {cells.iloc[place]!r} on row {cells.index[place]}, long before the other dates; if that "
        f"marks a missing date, give --missing {shlex.quote(f'time={cells.iloc[place]}')}"
    ]
