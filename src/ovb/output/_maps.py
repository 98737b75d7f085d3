"""Subjects' posterior fields and walks, in the geometry of their own files."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._long import LongTable
from ovb.data.tables._writing import append_table, write_table
from ovb.output._change_maps import ChangeWriter
from ovb.output._figures import Example
from ovb.posterior._prediction import Prediction
from ovb.study._subject import Source, Subject

_DRAWN_FIELDS = 4

Infer = Callable[[Subject], Prediction]


def require_finite(what: str, *arrays: Any) -> None:
    if not all(np.isfinite(values).all() for values in arrays):
        raise ArithmeticError(f"the fit gave {what} that are not finite, so nothing was written")


def file_stems(names: Sequence[str]) -> list[str]:
    """A harmless file name for each subject, distinct even where letter case is ignored."""
    counts = Counter(name.casefold() for name in names)
    stems = []
    for name in names:
        safe = re.sub(r"^[-.]|[^A-Za-z0-9_.-]", "_", name)[:60]
        altered = safe != name or counts[name.casefold()] > 1
        stems.append(f"{safe}+{hashlib.sha256(name.encode()).hexdigest()[:10]}" if altered else safe)
    return stems


class _LongWriter:
    """Appends arrays to one long table, a batch at a time."""

    def __init__(self, path: Path) -> None:
        self._path, self._size = path, 0
        self._parts: list[dict[str, Array]] = []

    def add(self, subject: str, values: Array, **axes: Any) -> None:
        """`axes` labels the rows, then the columns; an axis given as None has length 1 and no column."""
        part = {"subject": np.full(values.size, subject, object)}
        for (name, labels), places in zip(axes.items(), np.indices(values.shape), strict=True):
            part |= {} if labels is None else {name: np.asarray(labels)[places.ravel()]}
        self._parts.append(part | {"mean": values.ravel()})
        self._size += values.size
        if self._size > 200_000:
            self.flush()

    def flush(self) -> None:
        if self._parts:
            columns = {name: np.concatenate([part[name] for part in self._parts]) for name in self._parts[0]}
            append_table(pd.DataFrame(columns), self._path, digits=12)
        self._parts, self._size = [], 0


def write_maps(
    folder: Path,
    study: Any,
    model: str,
    infer: Infer,
    changes: ChangeWriter,
    optional: set[str],
    advance: Callable[[int], object],
) -> list[str]:
    """Write the maps of a study, and return the subjects of `optional` whose images could not be read."""
    folder.mkdir()
    fields, walks = _LongWriter(folder / "fields.csv"), _LongWriter(folder / "walks.csv")
    listing, skipped = [], []
    for index, (name, stem) in enumerate(zip(study.names, file_stems(study.names), strict=True)):
        try:
            subject = study.read(index)
        except InputError:
            if name not in optional:
                raise
            skipped.append(name)
            continue
        files = changes.add(subject, stem)
        if model == "regression":  # which has nothing else to map
            listing += [{"subject": name} | files] if files else []
            advance(index + 1)
            continue
        found = infer(subject)
        require_finite(
            f"maps of {name!r}", *(part for part in (found.fields, found.walks) if part is not None)
        )
        factors = (
            np.arange(1, len(found.fields) + 1) if model == "factor" and found.fields is not None else None
        )
        if factors is not None and found.walks is not None:
            walks.add(name, found.walks, time=subject.times, factor=factors)
        kind, rows = ("walks", found.walks) if found.fields is None else ("field", found.fields)
        assert rows is not None
        if isinstance(study, LongTable) and kind == "field":
            fields.add(name, rows, factor=factors, unit=study.unit_names(index))
        elif isinstance(study, LongTable):
            walks.add(name, rows, time=subject.times, unit=study.unit_names(index))
        else:
            image = study.domain(index).write(folder, f"{stem}_{kind}", rows, outside=0, quantity=kind)
            listing.append({"subject": name, "image": image} | files)
        del subject, found, rows
        advance(index + 1)
    fields.flush()
    walks.flush()
    changes.flush()
    if listing:
        write_table(pd.DataFrame(listing), folder / "images.csv")
    return skipped


def example_of(study: Sequence[Source], infer: Infer) -> Example | None:
    """The last subject, which is the one most likely to be at hand after a resumed fit."""
    index = len(study) - 1
    source = study[index]
    try:
        subject = source if isinstance(source, Subject) else source()
    except InputError:
        return None
    found = infer(subject)
    y, stride = subject.y, 1 + subject.y.size // 200_000
    if np.isnan(y[:, ::stride]).all():
        stride = 1
    y, fitted = y[:, ::stride], found.fitted[:, ::stride]
    seen = ~np.isnan(y)
    residuals = np.where(seen, y - fitted, 0)
    # Of the fullest series, one that varies more than most, so not the background.
    fullest = np.flatnonzero(seen.sum(axis=0) == seen.sum(axis=0).max())
    place = fullest[np.nanvar(y[:, fullest], axis=0).argsort()[3 * len(fullest) // 4]]
    with np.errstate(invalid="ignore"):
        mean, square = (np.sum(residuals**power, axis=1) / seen.sum(axis=1) for power in (1, 2))
    by_visit = np.array([mean, np.sqrt(np.maximum(square - mean**2, 0))])
    fields = [] if found.fields is None else list(found.fields[:_DRAWN_FIELDS])
    series = np.array([y[:, place], fitted[:, place]])
    name = subject.name or "the last subject"
    return Example(
        name, subject.times, subject.domain, int(place) * stride, residuals[seen], by_visit, series, fields
    )
