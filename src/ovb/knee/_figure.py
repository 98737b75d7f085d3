"""The predictive density of each compartment's intensity at each visit, OA against no OA."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ovb._atomic import atomic_path
from ovb._errors import InputError
from ovb.knee._records import COMPARTMENTS, NO_OA, OA, visit_name

FORMULA = "0 + C(time):C(label)"
_COEFFICIENT = re.compile(r"C\(time\)\[([\d.]+)\]:C\(label\)\[([\d.]+)\]")
_STYLE = {OA: {"color": "#d55e00"}, NO_OA: {"color": "#0072b2", "linestyle": "--"}}


def _curves(path: Path) -> dict[tuple[int, int, str], pd.DataFrame]:
    """The densities of predictive.csv, by label, visit and group."""
    curves = {}
    for (group, name), curve in pd.read_csv(path, keep_default_na=False).groupby(["group", "coefficient"]):
        if group in _STYLE and (match := _COEFFICIENT.fullmatch(name)):
            curves[round(float(match[2])), round(float(match[1])), group] = curve
    if not curves:
        raise InputError(f"{path}: no density by group for the coefficients of {FORMULA}")
    return curves


def _bulk(curve: pd.DataFrame) -> np.ndarray:
    """The central 98%. Beyond it lies mostly the prior's share, kept for a cluster not yet seen."""
    x, density = curve["x"].to_numpy(), curve["density"].to_numpy()
    mass = np.concatenate([[0], np.cumsum(np.diff(x) * (density[1:] + density[:-1]))])
    return np.interp([0.01, 0.99], mass / mass[-1], x)


def _draw_row(row: list[Axes], curves: dict[tuple[int, str], pd.DataFrame], visits: list[int]) -> None:
    for (visit, group), curve in curves.items():
        panel, style = row[visits.index(visit)], _STYLE[group]
        panel.plot(curve["x"], curve["density"], linewidth=1.6, label=group, **style)  # type: ignore[arg-type]
        panel.fill_between(curve["x"], curve["density"], color=style["color"], alpha=0.1, linewidth=0)
    if curves:
        ends = np.array([_bulk(curve) for curve in curves.values()])
        margin = 0.15 * np.ptp(ends)
        row[0].set(xlim=(ends.min() - margin, ends.max() + margin), ylim=(0, None))


def draw_predictive(predictive: Path, path: Path, *, title: str, scale: float) -> None:
    """A row for each compartment and a column for each visit: 12 panels in the paper's design."""
    curves = _curves(predictive)
    visits = sorted({visit for _, visit, _ in curves})
    figure = Figure(figsize=(max(2.9 * len(visits), 7), 7.6), layout="constrained")
    panels = figure.subplots(len(COMPARTMENTS), len(visits), sharex="row", sharey="row", squeeze=False)
    for row, (name, label) in zip(panels, COMPARTMENTS.items(), strict=True):
        _draw_row(row, {key[1:]: curve for key, curve in curves.items() if key[0] == label}, visits)
        row[0].set_ylabel("density")
        for panel, visit in zip(row, visits, strict=True):
            panel.set_title(f"{name.capitalize()}, {visit_name(visit)}", fontsize=10)
            panel.locator_params(axis="x", nbins=4)
            panel.spines[["top", "right"]].set_visible(False)
    panels[0, 0].legend(frameon=False)
    figure.suptitle(title)
    figure.supxlabel(f"a new subject's coefficient: intensity, in scanner units / {scale:g}", fontsize=10)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=130)
