"""The values that a fit doubts."""

from typing import NamedTuple


class Outlier(NamedTuple):
    """A value so far from the rest that its visit was set aside."""

    subject: str
    visit: int  # a row of the subject's y
    location: int  # a column of it
    time: float
    value: float
