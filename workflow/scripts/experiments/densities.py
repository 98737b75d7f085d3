"""Predictive densities beside the truth, as the paper draws them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from experiments.outcomes import Outcome
from ovb._workflow import COLOURS, TRUTH, Marginals, Margins, figure

YARDSTICKS = {"truth": "truth", "batch": "batch fit", "found": "batch fit"}
CELLS = 200
_MOST_COLUMNS = 8
_VISIBLE = 0.02  # the weight below which a component does not widen the axis


def cell_densities(law: Marginals, coefficient: int, edges: np.ndarray) -> np.ndarray:
    """The mean density in each cell, so that a spike narrower than a cell keeps its mass."""
    sds = np.maximum(law.sds[:, coefficient], 1e-12)
    below = ndtr((edges[:, None] - law.means[:, coefficient]) / sds) @ law.weights
    return np.diff(below) / np.diff(edges)


def draw_marginal(
    axis: Any,
    coefficient: int,
    truth: Marginals,
    laws: Mapping[str, tuple[Marginals, dict[str, Any]]],
    name: str = "truth",
) -> None:
    """Each law in its style, over the true one. Spikes run off the top, so that the truth stays visible."""
    main = truth.weights >= min(_VISIBLE, truth.weights.max())
    means, sds = truth.means[main, coefficient], truth.sds[main, coefficient]
    margin = 4 * sds.max() + 0.15 * (np.ptp(means) or 10 * sds.max() or 1)
    edges = np.linspace(means.min() - margin, means.max() + margin, CELLS + 1)
    x = (edges[1:] + edges[:-1]) / 2
    for label, (law, style) in laws.items():
        axis.plot(x, cell_densities(law, coefficient, edges), label=label, **style)
    if sds.all():
        density = cell_densities(truth, coefficient, edges)
        axis.plot(x, density, label=name, **TRUTH)
        axis.set_ylim(0, 1.6 * density.max())
    else:
        for place, atom in enumerate(means):
            axis.axvline(atom, label=None if place else name, **TRUTH)
        axis.set_ylim(bottom=0)


def draw_rows(
    path: Path, rows: Sequence[tuple[str, Marginals, Mapping[str, Any]]], name: str = "truth"
) -> None:
    """A row for each (title, truth, laws), and a column for each coefficient."""
    count = min(rows[0][1].means.shape[1], _MOST_COLUMNS)
    margins = Margins(left=0.52, bottom=0.42, right=0.05, top=0.32)
    with figure(
        path, len(rows) * count, columns=count, size=(max(2.2, 7.5 / count), 1.9), margins=margins
    ) as axes:
        for row, (title, truth, laws) in enumerate(rows):
            panels = axes[row * count : (row + 1) * count]
            for coefficient, axis in enumerate(panels):
                draw_marginal(axis, coefficient, truth, laws, name)
                axis.set_xlabel(rf"$\beta_{{{coefficient + 1}}}$", labelpad=0)
            panels[0].set_title(title, loc="left", fontweight="bold")
            panels[0].set_ylabel("density", labelpad=1)
            panels[-1].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, borderaxespad=0)


def draw_brief(path: Path, fit: Outcome) -> None:
    """The one figure of a small fit: its first coefficient, or without any, its weights."""
    with figure(path, size=(4.2, 2.8), margins=Margins()) as (axis,):
        if fit.coefficients:
            laws = {"fit": (fit.law(), {"color": COLOURS[0]})}
            draw_marginal(axis, 0, fit.law(fit.yardstick), laws, YARDSTICKS[fit.yardstick])
            axis.set(xlabel=fit.coefficients[0], ylabel="predictive density")
            axis.legend(loc="upper center")
        else:
            axis.bar([str(place + 1) for place in range(len(fit.weights))], fit.weights)
            axis.set(xlabel="cluster", ylabel="weight")
