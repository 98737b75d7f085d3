"""Masked arrays, pandas objects and dates as plain arrays that mean the same."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array


def _is_pandas(values: Any) -> bool:
    """Asked without importing pandas, which a fit to arrays does not need."""
    return hasattr(values, "iloc")


def as_name(value: Any) -> str | None:
    """A name as text. NaN and its like are no name."""
    if value is None or type(value) is str:
        return value
    missing = not isinstance(value, str) and str(value) in ("nan", "NaN", "<NA>", "NaT", "--")
    return None if missing else str(value)


def as_numbers(values: Any, what: str) -> Array:
    """An array of real numbers, with NaN where `values` is masked or NA. A plain array is not copied."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub":
        return values
    try:
        if len(getattr(getattr(values, "dtype", None), "categories", ())) > 2:
            raise TypeError("it holds categories")
        masked = np.ma.asarray(values.to_numpy() if _is_pandas(values) else values)
        if masked.dtype.kind in "mMc":
            raise TypeError(f"its type is {masked.dtype}")
        if masked.dtype.kind == "O":
            masked = np.ma.masked_where(np.vectorize(as_name, "O")(masked.data) == None, masked)  # noqa: E711
        numbers = np.asarray(masked.filled(0), np.float32 if masked.dtype == np.float32 else float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must hold numbers ({error}); code categories as 0 and 1 and dates as days, "
            "or give the whole table to read_study"
        ) from None
    return np.where(masked.mask, np.nan, numbers) if np.ma.is_masked(masked) else numbers


def as_times(times: Any) -> Array:
    """Numbers as they are, durations as days, and dates as days since the first."""
    kind = np.asarray(times).dtype.kind
    if kind in "mMOU" and np.ndim(times) == 1 and len(times):
        import pandas as pd

        index = pd.Index(list(times))
        if index.inferred_type in ("date", "datetime", "period") or (
            index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d").all()
        ):
            dates = index.to_timestamp() if index.inferred_type == "period" else index
            index = pd.to_datetime(dates, utc=True, errors="coerce", format="ISO8601")
        if index.dtype.kind in "mM":
            index = index.tz_localize(None) if index.dtype.kind == "M" else index
            times = (index - index[0] if index.dtype.kind == "M" else index) / pd.Timedelta(days=1)
    return np.ascontiguousarray(as_numbers(times, "times"), float)


def default_times(y: Any, visits: int) -> Array:
    """1 to T, with a warning if y's index says that the visits are not evenly spaced."""
    if _is_pandas(y) and y.index.dtype.kind in "mM" and visits > 2:
        gaps = np.diff(as_times(y.index))
        if not np.ptp(gaps) <= gaps.max() / 8:  # months differ by a tenth
            warnings.warn(
                "y's index holds times with uneven gaps, but its visits were numbered 1, 2, ...; "
                "give times=y.index",
                stacklevel=4,
            )
    return np.arange(1.0, visits + 1)


def column_names(y: Any) -> list[str] | None:
    """Those of a DataFrame, if they are text and distinct."""
    named = _is_pandas(y) and y.ndim == 2 and y.columns.is_unique and y.columns.inferred_type == "string"
    return list(y.columns) if named else None


def in_row_order(values: Any, y: Any) -> Any:
    """`values` in the order of y's index, where both have the same index in another order."""
    if _is_pandas(values) and _is_pandas(y) and values.index.is_unique and not values.index.equals(y.index):
        places = values.index.get_indexer(y.index)
        if len(values) == len(y) and y.index.is_unique and (places >= 0).all():
            return values.iloc[places]
    return values


def as_columns(
    values: Any, names: Sequence[str] | None, shape: tuple[int, ...], what: str
) -> tuple[Array, tuple[str, ...] | None]:
    """An array whose last axis runs over columns, and their names if they have any.

    `names` put named columns in their order if they are the same names, and otherwise rename them in turn.
    """
    given = None if names is None else (names,) if isinstance(names, str) else tuple(names)
    if _is_pandas(values) and values.ndim == 1 and not all(isinstance(key, str) for key in values.index):
        values = values.to_frame()  # a column over the visits, not a row of traits
    if not (_is_pandas(values) or isinstance(values, Mapping)) or not len(values.keys()):
        return as_numbers(np.empty((shape[0], 0)) if isinstance(values, Mapping) else values, what), given
    keys = list(values.keys())
    columns = [as_numbers(column, f"{key!r} in {what}") for key, column in values.items()]
    own = None if keys == list(range(len(keys))) else tuple(map(str, keys))
    if given and own and len(given) == len(own) and sorted(given) == sorted(set(own)):
        columns = [columns[own.index(name)] for name in given]
    full = shape if any(column.ndim > 1 for column in columns) else shape[:1]
    if any(column.shape not in ((), shape[:1], shape) for column in columns):
        raise InputError(
            f"each column of {what} must be one number, or have one for each visit or value of y"
        )
    spread = [np.broadcast_to(column.T, full[::-1]).T for column in columns]
    return np.stack(spread, axis=-1), given or own
