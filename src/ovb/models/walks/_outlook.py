"""One subject's walks and next observations in the default temporal model."""

import copy

import numpy as np

from ovb.base._types import Array
from ovb.kernels._walks import smooth_series
from ovb.models._evidence import Belief, Coefficients, step_gaps
from ovb.models._model import Outlook, Surface
from ovb.models._pooled import Pooled
from ovb.models._summaries import Summaries
from ovb.models.visits._cells import cells_of, column_counts
from ovb.models.walks._evidence import WalkEvidence
from ovb.models.walks._pooling import variances_of
from ovb.models.walks._summary import (
    BY_OWN,
    KIND,
    LEVEL,
    RAGGED,
    SIZE,
    SPANNED,
    Frame,
    cell_series,
    spanned,
    summarise_walks,
)
from ovb.models.walks._table import Variances, start_variances
from ovb.study._subject import Subject


def _screened(subject: Subject, pooled: Pooled, noise: float) -> tuple[Subject, float, float]:
    """The subject without its outliers, its noise variance, and that estimate's degrees of freedom."""
    if np.isnan(subject.y).all():
        return subject, noise, float(pooled.noise.degrees(np.array(0.0)))
    evidence = WalkEvidence(Summaries.of([summarise_walks(subject)], RAGGED), pooled)
    subject = copy.copy(subject)
    subject.y = np.where(evidence.kept[:, None], subject.y, np.nan)
    if not pooled.settled:
        return subject, noise, np.inf
    return subject, float(evidence.noise_variances[0]), float(pooled.noise.degrees(evidence.freedom)[0])


def _smooth_cells(series: Array, roles: Array, gaps: Array, variances: Variances, law: Coefficients) -> Array:
    """(3, T, S): each cell's walk, that plus its visit effect, and the variance of the whole cell."""
    found = np.empty((3, len(series), series.shape[2]))
    starts = np.broadcast_to(start_variances(roles, variances), len(roles.T))
    for j, (columns, role) in enumerate(zip(np.moveaxis(series, 2, 0), roles.T, strict=True)):
        seen = ~np.isnan(columns[:, -1:])
        shift = variances.factor * role[SIZE] * variances.shifts[int(role[KIND])]
        noise = float(variances.noise + shift)
        walks, doubt = smooth_series(
            np.where(seen, columns, np.nan), gaps, 0.0, starts[j], noise, float(variances.step)
        )
        share = seen * shift / noise  # of what the walk leaves, the visit effect's
        both = walks + share * np.nan_to_num(columns - walks)
        residual, through = np.append(-law.mean, 1.0), columns[:, :-1] - both[:, :-1]
        found[:2, :, j] = walks @ residual, both @ residual
        found[2, :, j] = (1 - share[:, 0]) ** 2 * doubt[:, -1] + (1 - share[:, 0]) * shift
        found[2, :, j] += np.einsum("ta,ab,tb->t", through, law.cov, through)
    return found


def walk_outlook(
    subject: Subject, belief: Belief, law: Coefficients, pooled: Pooled, noise: float
) -> tuple[Surface, Outlook]:
    """`noise` is the population's variance."""
    subject, noise, degrees = _screened(subject, pooled, noise)
    locations, gaps, unseen = subject.y.shape[1], step_gaps(subject.times, 0.0), np.isnan(subject.y).all()
    stand_in = copy.copy(subject)
    stand_in.y = np.zeros_like(subject.y) if unseen else subject.y
    cells = cells_of(stand_in)
    basis, frame = cells.basis, Frame.of(cells)
    series, roles, back = cell_series(cells, frame), frame.roles, np.linalg.pinv(frame.forward)
    roles[SIZE] *= locations > 1
    roles[SPANNED] = spanned(series[:, :-1], column_counts(subject)[0]) if len(law.mean) else 0
    start = pooled.start * (roles[SPANNED, 0] != BY_OWN)
    series[:, -1] -= np.nan if unseen else start * roles[LEVEL]
    residuals = subject.y - basis.spread(cells.estimates, locations)
    free = max(1 - len(back.T) / locations, 0)
    design = basis.spread(basis.rows @ law.mean, locations)
    walks, means, squares = np.zeros((3, *subject.y.shape))
    for probability, theta in zip(belief.membership, belief.thetas, strict=True):
        if probability > 1e-12:
            variances = variances_of(pooled, noise, 1 / theta)
            own, both, doubt = _smooth_cells(series, roles, gaps, variances, law)
            departures, unsure = smooth_series(residuals, gaps, 0.0, variances.starts[-1], noise, 1 / theta)
            mean = basis.spread(both @ back.T, locations) + departures
            walks += probability * (basis.spread(own @ back.T, locations) + departures)
            means += probability * mean
            squares += probability * (
                mean**2 + free * unsure + basis.variances(back * doubt[:, None] @ back.T, locations)
            )
    fitted = design + start + means
    return Surface(fitted, walks=start + walks), Outlook(
        fitted, np.maximum(squares - means**2, 0) + noise, noise, degrees
    )
