"""One subject's cells under a finished fit: its coefficients' share, and each visit's own effect."""

from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.kernels._cells import COMMON, LEVEL, NONE
from ovb.models._evidence import Coefficients
from ovb.models._pooled import Pooled
from ovb.models.visits._basis import Basis
from ovb.models.visits._cells import Cells


class Levels(NamedTuple):
    means: Array  # (T, p)
    covs: Array  # (T, p, p)
    level: float  # the part of the means that is a level which the design lacks


def visit_levels(
    basis: Basis, cells: Cells | None, law: Coefficients, pooled: Pooled, noise: float, factor: float
) -> Levels:
    """The posterior of the true cells. `law` is that of the coefficients, and `cells` None without data.

    Given the coefficients, a visit moves from the design's value towards its own estimate by the gain U P.
    """
    rows, size = basis.rows, basis.rows.shape[1]
    slots, level = basis.slots[0].astype(int), basis.slots[1]
    effects, of_level = np.zeros((size, size)), 0.0
    if len(variances := pooled.variances):
        own = np.where(slots == NONE, 0, variances[slots])
        effects = factor * (variances[COMMON] * np.outer(level, level) + np.diag(own))
        of_level = variances[LEVEL]
    precision, seen, misses = np.zeros((len(rows), size, size)), rows, np.zeros(rows.shape[:2])
    if cells is not None:
        present = np.einsum("tjj->tj", cells.covs) > 0
        both = present[:, :, None] & present[:, None]
        precision = np.linalg.inv(np.where(both, noise * cells.covs + effects, np.eye(size))) * both
        seen = cells.covs @ cells.grams @ rows
        misses = cells.estimates - seen @ law.mean
    # A level that the design lacks is one more coefficient, whose law given the others is known.
    pull = precision @ level
    of_level /= 1 + of_level * (pull @ level).sum()
    shift, follows = of_level * (pull * misses).sum(), -of_level * np.einsum("ta,tab->b", pull, seen)
    gain = effects @ precision
    left = level - gain @ level
    means = rows @ law.mean + np.einsum("tab,tb->ta", gain, misses) + shift * left
    through = rows - gain @ seen + left[..., None] * follows
    covs = through @ law.cov @ through.swapaxes(1, 2) + effects - gain @ effects
    return Levels(means, covs + of_level * left[:, :, None] * left[:, None], float(shift))
