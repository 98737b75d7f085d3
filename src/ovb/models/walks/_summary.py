"""A subject's series: those of its cells, with the design, and its locations' departures from them."""

import math
from dataclasses import dataclass

import numpy as np

from ovb.base._types import Array
from ovb.kernels._small import generalised_inverse
from ovb.kernels._walks import step_grams
from ovb.models._series import by_gaps
from ovb.models._summaries import Ragged, Summaries, Summary
from ovb.models.visits._cells import (
    Cells,
    cells_of,
    column_counts,
    series_summaries,
    single_summary,
    visit_ranges,
)
from ovb.models.walks._dispersion import step_echoes
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Design, Subject

RAGGED = ("series", "roles", "departures", "copies", "visits")
# The rows of `roles`: a series' multiple of a level that all locations share; the number of locations behind
# it; its kind; and whose columns can give it any constant.
LEVEL, SIZE, KIND, SPANNED = range(4)
MEAN, CONTRAST, SLOPE, KINDS = range(4)  # of all locations, between classes, and of a covariate
BY_NONE, BY_FIXED, BY_OWN = range(3)

_NO_DEPARTURES = {"departures": np.empty((0, 1, 0)), "copies": np.empty((1, 0)), "echoes": np.zeros(2)}


@dataclass(frozen=True, eq=False)
class Frame:
    """`forward` (S, p) takes the cells to orthonormal series, the first of which is the mean's."""

    forward: Array
    roles: Array

    @classmethod
    def of(cls, cells: Cells) -> "Frame":
        visits, kept = np.count_nonzero(cells.rest.visit_counts), cells.rest.kept
        gram, level = cells.rest.gram / visits, cells.basis.slots[1]
        forward = np.linalg.solve(np.linalg.cholesky(gram[np.ix_(kept, kept)]), gram[kept])
        axes = np.linalg.qr((forward @ level)[:, None], mode="complete")[0]
        forward = axes.T @ forward * np.sign(axes[:, 0] @ forward @ level)
        roles, size = np.zeros((SPANNED + 1, len(forward))), cells.rest.observations / visits
        roles[LEVEL, 0], roles[SIZE] = math.sqrt(size), size
        roles[KIND, 1:] = np.where(level[kept][1:], CONTRAST, SLOPE)
        return cls(forward, roles)


def spanned(design: Array, own: int) -> Array:
    """For each series of `design` (T, q, S), whose columns can make it constant and the others zero."""
    found, flat = np.full(design.shape[2], float(BY_NONE)), design.swapaxes(1, 2).reshape(-1, design.shape[1])
    for count, whose in ((design.shape[1], BY_FIXED), (own, BY_OWN)):
        columns, sums = flat[:, :count], design[:, :count].sum(axis=0)
        explained = (sums * (generalised_inverse(columns.T @ columns)[0] @ sums)).sum(axis=0)
        found[explained > (1 - 1e-8) * len(design)] = whose
    return found


def cell_series(cells: Cells, frame: Frame) -> Array:
    """(T, q + 1, S), with y last, which is NaN at a visit that lacks a cell."""
    whole = (np.einsum("tjj->tj", cells.covs) > 0)[:, cells.rest.kept].all(axis=1)
    estimates = np.where(whole[:, None], cells.estimates, np.nan)
    return np.concatenate([cells.basis.rows, estimates[..., None]], axis=2).swapaxes(1, 2) @ frame.forward.T


def _about_origin(series: Array, roles: Array, own: int) -> Summary:
    """The steps say what they can about the coefficients; the first values settle the rest."""
    if series.shape[1] == 1:
        return {"series": series, "roles": roles, "origin": np.empty(0), "stepped": 0}
    series, roles = np.ascontiguousarray(series), roles.copy()
    roles[SPANNED] = spanned(series[:, :-1], own)
    of_steps, of_starts = step_grams(series)
    gram = of_steps + 1e-6 * of_starts
    origin = generalised_inverse(np.ascontiguousarray(gram[:-1, :-1]))[0] @ gram[:-1, -1]
    series[:, -1] -= origin @ series[:, :-1]
    stepped = generalised_inverse(np.ascontiguousarray(of_steps[:own, :own]))[1]
    return {"series": series, "roles": roles, "origin": origin, "stepped": stepped}


SINGLE_ROLES = np.array([[1.0], [0], [MEAN], [BY_NONE]])  # a size of 0 leaves no room for a visit effect


def summarise_walks(subject: Subject) -> Summary:
    """`origin` covers the fixed columns too, and `stepped` is the number of own ones that the steps tell."""
    columns = column_counts(subject)
    if subject.y.shape[1] == 1:
        single = single_summary(subject)
        common = {name: single[name] for name in ("visits", "observations", "columns")}
        return (
            common | _NO_DEPARTURES | _about_origin(single["cells"].swapaxes(1, 2), SINGLE_ROLES, columns[0])
        )
    cells, locations = cells_of(subject), subject.y.shape[1]
    frame, rest = Frame.of(cells), cells.rest
    summary = {
        "visits": visit_ranges(subject, cells.means()),
        "observations": rest.observations,
        "columns": columns,
    }
    summary |= _about_origin(cell_series(cells, frame), frame.roles, columns[0])
    if rest.locations <= rest.rank:
        return summary | _NO_DEPARTURES
    residuals = Subject(
        subject.y - cells.basis.spread(cells.estimates, locations),
        Design((), np.empty((len(subject.y), 1, 0))),
    )
    values, roles = (np.concatenate(parts, axis=-1) for parts in zip(*by_gaps(residuals), strict=True))
    copies = roles[1:] * (1 - rest.rank / rest.locations)
    return summary | {"departures": values, "copies": copies, "echoes": step_echoes(residuals.y)}


def bare_walks(block: SeriesBlock) -> Summaries:
    """`summarise_walks` for each of many series that have no design."""
    single = series_summaries(block)
    count, alike = len(single), _NO_DEPARTURES | {"roles": SINGLE_ROLES}
    return Summaries(
        {name: single[name] for name in ("visits", "observations", "columns")}
        | {name: Ragged.repeated(array, count) for name, array in alike.items() if name in RAGGED}
        | {"echoes": np.zeros((count, 2))}
        | {"series": single["cells"], "origin": np.empty((count, 0)), "stepped": np.zeros(count, np.int64)}
    )
