"""Warnings about a table that was read as it stands, but may not mean what it says."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.data._names import header_key, listed
from ovb.data.tables._parts import WHOLE
from ovb.data.tables._table import Table

# What an unused column's name holds if it may be meant as one of ours.
_LIKE = {"group": "^groups?$", "time": "^times?$", "unit": "^units?$"}
_LIKE_IMAGES = {"mask": "mask", "labels": "^label$|labels|atlas|parcel|segmentation|(^|[ _ad])seg$"}
_CODE = re.compile(r"-[1-9]|-?(9{2,}|8{2,}|7{2,}|6{3,})(\.9+)?|-?9+[78]|-32768|32767|65535|-?214748364[78]")
_FILLER = 1e19  # from about here on: 1e20, netCDF's 9.97e36, and the limits of single precision
_ROUNDED_NAME = re.compile(r"\d[.,]\d+E\+\d\d")
_PART = re.compile("eye|ear|side|later|hemi|limb|knee|hip|hand|twin", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|std\.? ?dev\.?):?", re.IGNORECASE)
_LAST_ROWS = 10
_MOST_PARTS = 4  # limbs
_LEAST_VALUES = 6  # from which a unit's constancy says anything


def unused_columns(table: Table, unused: Sequence[str], images: bool) -> list[str]:
    return [
        f"the column {name!r} is unused; --column {shlex.quote(f'{ours}={name}')} would use it"
        for ours, like in (_LIKE | _LIKE_IMAGES if images else _LIKE).items()
        if ours not in table.names
        for name in unused
        if re.search(like, header_key(name))
    ]


def distinguishing_column(table: Table, rows: list[int]) -> str | None:
    """A column of a few levels, as `eye` is, in which the two rows of these numbers differ."""
    free = [name for name in table.names if name and name not in (*table.naming.optional, WHOLE)]
    levels = {name: len(set(table.head(name))) for name in free}
    names = [name for name in free if levels[name] <= _MOST_PARTS]
    found = []
    for chunk in table.chunks(["subject", *names]):
        found.append(chunk[chunk.index.isin(rows)].astype(object))
        if len(chunk) and chunk.index[-1] >= max(rows):
            break
    cells = pd.concat(found)
    differing = [name for name in names if cells[name].nunique() > 1 and (cells[name] != "").all()]
    return min(differing, key=lambda name: (not _PART.search(name), levels[name]), default=None)


def _as_code(value: float) -> str | None:
    """The value as --missing takes it, if it is a usual code."""
    if _FILLER < abs(value) < 1e100:
        return repr(float(value))
    return f"{value:.10g}" if _CODE.fullmatch(f"{value:.10g}") else None


def stray_codes(name: str, values: Array, rows: Array) -> list[str]:
    """A column's lowest or highest value is a usual code for missing, and lies apart from all the others."""
    ends = {code: end for end in (np.fmin.reduce(values), np.fmax.reduce(values)) if (code := _as_code(end))}
    if not ends:
        return []
    # Codes come in families, as 97, 98 and 99 do.
    distinct = np.unique(values[~np.isnan(values)])
    outer = [*distinct[:4], *distinct[-4:]]
    rest = np.setdiff1d(distinct, list(filter(_as_code, outer)), True)
    if len(rest) < 2:
        return []
    reach = max(rest[-1] - rest[0], 4)
    rest = distinct[(distinct >= rest[0] - reach) & (distinct <= rest[-1] + reach)]
    return [
        f"{name} is {code} on {np.count_nonzero(values == end):,} row(s), far from its other values "
        f"({rest[0]:.6g} to {rest[-1]:.6g}): row {listed(np.unique(rows[values == end]), 5)}; if that marks "
        f"a missing value, give --missing {shlex.quote(f'{name}={code}')}"
        for code, end in ends.items()
        if not rest[0] <= end <= rest[-1]
    ]


def rounded_names(names: Sequence[str]) -> list[str]:
    """Spreadsheets show long numbers as 1.23457E+15, and save them so."""
    found = [name for name in names[:1000] if _ROUNDED_NAME.fullmatch(name)]
    return [
        f"the subject's name {name!r} looks like a long number that a spreadsheet rounded, which can merge "
        "subjects; export the column as text"
        for name in found[:1]
    ]


def summaries(names: Sequence[str]) -> list[str]:
    """A spreadsheet's last rows often sum up the others."""
    return [
        f"{name!r} was read as a subject; if its row sums up the others, delete the row"
        for name in names[-_LAST_ROWS:]
        if _SUMMARY.fullmatch(name)
    ]


def constant_units(names: Sequence[str], units: Array, y: Array) -> list[str]:
    """Units with one value throughout, as a background has."""
    low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, units, y)
        np.maximum.at(high, units, y)
    counted = np.bincount(units, minlength=len(names)) >= _LEAST_VALUES
    flat: list[int] = np.flatnonzero((low == high) & counted).tolist()
    return [
        f"{len(flat):,} unit(s) have one value, such as {low[first]:.9g}, for every subject and visit, and "
        f"are fitted as data: {listed(repr(names[unit]) for unit in flat)}; if they are background, delete "
        "their rows"
        for first in flat[:1]
    ]
