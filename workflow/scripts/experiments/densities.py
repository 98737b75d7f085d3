"""Predictive densities beside the truth, as the paper draws them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from ovb._workflow import COLOURS, TRUTH, Marginals, Margins, Posterior, figure

CELLS = 200


def cell_densities(law: Marginals, coefficient: int, edges: np.ndarray) -> np.ndarray:
    """The mean density in each cell, so that a spike narrower than a cell keeps its mass."""
    sds = np.maximum(law.sds[:, coefficient], 1e-12)
    below = ndtr((edges[:, None] - law.means[:, coefficient]) / sds) @ law.weights
    return np.diff(below) / np.diff(edges)


def draw_marginal(
    axis: Any, coefficient: int, truth: Marginals, laws: Mapping[str, tuple[Marginals, dict[str, Any]]]
) -> None:
    """Each law in its style, over the true one. Spikes run off the top, so that the truth stays visible."""
    means, sds = truth.means[:, coefficient], truth.sds[:, coefficient]
    margin = 4 * sds.max() + 0.15 * (np.ptp(means) or 1)
    edges = np.linspace(means.min() - margin, means.max() + margin, CELLS + 1)
    x = (edges[1:] + edges[:-1]) / 2
    for label, (law, style) in laws.items():
        axis.plot(x, cell_densities(law, coefficient, edges), label=label, **style)
    if sds.all():
        density = cell_densities(truth, coefficient, edges)
        axis.plot(x, density, label="truth", **TRUTH)
        axis.set_ylim(0, 1.6 * density.max())
    else:
        for place, atom in enumerate(means):
            axis.axvline(atom, label=None if place else "truth", **TRUTH)
        axis.set_ylim(bottom=0)


def draw_rows(path: Path, rows: Sequence[tuple[str, Marginals, Mapping[str, Any]]]) -> None:
    """A row for each (title, truth, laws), and a column for each coefficient."""
    count = rows[0][1].means.shape[1]
    margins = Margins(left=0.52, bottom=0.42, right=0.05, top=0.32)
    with figure(path, len(rows) * count, columns=count, size=(2.2, 1.9), margins=margins) as axes:
        for row, (title, truth, laws) in enumerate(rows):
            panels = axes[row * count : (row + 1) * count]
            for coefficient, axis in enumerate(panels):
                draw_marginal(axis, coefficient, truth, laws)
                axis.set_xlabel(rf"$\beta_{{{coefficient + 1}}}$", labelpad=0)
            panels[0].set_title(title, loc="left", fontweight="bold")
            panels[0].set_ylabel("density", labelpad=1)
            panels[-1].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, borderaxespad=0)


def draw_against_truth(path: Path, posterior: Posterior, truth: Marginals) -> None:
    """The one figure of a small fit: its first coefficient, or without any, its weights."""
    with figure(path, size=(4.2, 2.8), margins=Margins()) as (axis,):
        if posterior.coefficients:
            draw_marginal(axis, 0, truth, {"fit": (posterior.predictive["all"], {"color": COLOURS[0]})})
            axis.set(xlabel=posterior.coefficients[0], ylabel="predictive density")
            axis.legend(loc="upper center")
        else:
            weights = [cluster.weight for cluster in posterior.clusters]
            axis.bar([str(place + 1) for place in range(len(weights))], weights)
            axis.set(xlabel="cluster", ylabel="weight")
