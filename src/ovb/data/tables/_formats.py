"""What a number means in a file of Stata, SPSS or SAS, by the format of its column.

pyreadstat knows only some formats, and turns a duration into a time of day, which wraps at 24 hours.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

_SPSS_EPOCH = "1582-10-14"
_EPOCH = "1960-01-01"  # of Stata and SAS
_DAY = 86_400
_LONGEST = 2.5e11  # seconds, nearly 8,000 years: past that a date has no four-digit year


@dataclass(frozen=True)
class Duration:
    seconds: float  # in one unit

    def __call__(self, numbers: pd.Series) -> pd.Series:
        """In hours."""
        return numbers * self.seconds / 3600


@dataclass(frozen=True)
class Dates:
    epoch: str
    seconds: float  # in one unit

    def __call__(self, numbers: pd.Series) -> pd.Series:
        """A number that can be no date stays, for the reader of times to refuse."""
        seconds = numbers.to_numpy(float, na_value=np.nan) * self.seconds
        valid = np.abs(seconds) < _LONGEST
        steps = np.round(np.where(valid, seconds, 0) * 1000).astype("timedelta64[ms]")
        dates = (np.datetime64(self.epoch, "ms") + steps).astype(object)
        return pd.Series(np.where(valid, dates, numbers.to_numpy(object)), numbers.index, dtype=object)


@dataclass(frozen=True)
class Periods:
    """Stata's weeks, months, quarters and half-years since 1960, each as its first day."""

    in_a_year: int

    def __call__(self, numbers: pd.Series) -> pd.Series:
        counts = numbers.to_numpy(float, na_value=np.nan)
        valid = np.abs(counts) < 8000 * self.in_a_year
        years, periods = np.divmod(np.floor(np.where(valid, counts, 0)).astype(np.int64), self.in_a_year)
        weekly = self.in_a_year == 52  # the last week of a year takes its spare days
        months = np.datetime64(_EPOCH, "M") + 12 * years + periods * (12 // self.in_a_year)
        days = months.astype("datetime64[D]") + 7 * periods * weekly - np.datetime64(_EPOCH)
        return Dates(_EPOCH, _DAY)(
            pd.Series(np.where(valid, days.astype(float), counts * _DAY), numbers.index)
        )


Meaning = Duration | Dates | Periods

_STATA: dict[str, Meaning] = {
    r"%-?t[cC]([Hh][Hh]|MM|mm|SS|ss|[AaPp]\.?[Mm]\.?|\.s+|[:_.!hms])+": Duration(0.001),
    r"%-?t[cC].*": Dates(_EPOCH, 0.001),
    r"%-?t?d.*": Dates(_EPOCH, _DAY),
    r"%-?tw.*": Periods(52),
    r"%-?tm.*": Periods(12),
    r"%-?tq.*": Periods(4),
    r"%-?th.*": Periods(2),
}
_SPSS: dict[str, Meaning] = {
    r"[DM]?TIME[\d.]*": Duration(1),
    r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": Dates(_SPSS_EPOCH, 1),
}
_SAS: dict[str, Meaning] = {
    r"(TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|NLTIM\w*|(E|B|IS)8601(TM|TZ|TX|LZ))[\d.]*": Duration(1),
    r"(DATETIME|DATEAMPM|MDYAMPM|DT\w+|NLDATM\w*|EURDFDT|(E|B|IS)8601(DN|DT|DX|DZ|LX))[\d.]*": Dates(
        _EPOCH, 1
    ),
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|JULIAN"
    r"|JULDAY|YEAR|QTRR?|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|NLDATE\w*|EURDF\w+|(E|B|IS)8601DA)[\d.]*": Dates(
        _EPOCH, _DAY
    ),
}
_BY_READER = {"read_dta": _STATA, "read_sav": _SPSS, "read_por": _SPSS}


def meaning(reader: str, form: str | None) -> Meaning | None:
    """What turns the numbers of this format into dates or hours. `reader` is pyreadstat's function."""
    known = _BY_READER.get(reader, _SAS)
    text = form or ""
    text = text if known is _STATA else text.upper()
    return next((own for pattern, own in known.items() if re.fullmatch(pattern, text)), None)
