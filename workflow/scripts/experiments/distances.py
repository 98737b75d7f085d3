"""How far one population lies from another, in a way that also tells spikes apart.

Total variation between two spikes is 1 unless they coincide. The earth mover's distance, the integral of
|F - G| over the line, is how far the mass must move on average, and shrinks as they come near.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ovb._workflow import Marginals

_POINTS = np.linspace(-6, 6, 61)  # in SDs around each component, where its distribution function bends
_MOST_POINTS = 4000
_SPIKE = 0.05  # a component's SD, over the whole law's


class Population(NamedTuple):
    """The law of a new subject's coefficients, and in a model with walks that of its log theta."""

    beta: Marginals
    log_theta: Marginals | None = None


def points(weights: np.ndarray, values: np.ndarray) -> Marginals:
    means = np.reshape(values, (len(weights), -1))
    return Marginals(weights / weights.sum(), means, np.zeros_like(means))


def spread(law: Marginals) -> np.ndarray:
    """The SD of each marginal."""
    centred = law.means - law.weights @ law.means
    return np.sqrt(law.weights @ (centred**2 + law.sds**2))


def is_spikes(law: Marginals) -> bool:
    """Whether most of the mass lies in components that a drawing shows as lines."""
    return bool(law.weights @ (law.sds <= _SPIKE * spread(law)).all(axis=1) > 0.5)


def earth_movers(first: Marginals, second: Marginals) -> np.ndarray:
    """The distance between each pair of marginals. Components may be points."""
    weights = np.concatenate([first.weights, -second.weights])
    all_means = np.vstack([first.means, second.means])
    all_sds = np.maximum(np.vstack([first.sds, second.sds]), 1e-9 * (np.abs(all_means).max(initial=0) or 1))
    distances = []
    for means, sds in zip(all_means.T, all_sds.T, strict=True):
        x = np.unique(means[:, None] + sds[:, None] * _POINTS)
        x = x[:: 1 + len(x) // _MOST_POINTS]
        gap = np.abs(ndtr((x[:, None] - means) / sds) @ weights)
        distances.append(np.diff(x) @ (gap[1:] + gap[:-1]) / 2)
    return np.array(distances)


def distance(found: Population, reference: Population, *, or_centres: bool = False) -> float:
    """The mean earth mover's distance: of each coefficient in the reference's SDs, and of log theta.

    Args:
        or_centres: for atoms, which cannot spread. They may also match the centres of the reference's
            clusters, or every fit would lie as far away as those clusters are wide.
    """
    units = spread(reference.beta)
    units[units < 1e-9 * np.abs(reference.beta.means).max(initial=1e-300)] = 1
    each = earth_movers(found.beta, reference.beta) / units
    if or_centres and each.size:
        centres = points(reference.beta.weights, reference.beta.means)
        each = min(each, earth_movers(found.beta, centres) / units, key=np.sum)
    if reference.log_theta is not None:
        each = np.append(each, earth_movers(found.log_theta, reference.log_theta))
    return float(each.mean())
