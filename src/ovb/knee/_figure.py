"""The predictive density of each compartment's intensity at each visit, OA against no OA."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ovb.base._errors import InputError
from ovb.knee._records import NO_OA, OA, fitted_compartments, visit_name
from ovb.knee._settings import FORMULA
from ovb.output._style import COLOURS, figure

_COEFFICIENT = re.compile(r"C\(time\)\[([\d.]+)\]:C\(label\)\[([\d.]+)\]")
_STYLE = {OA: {"color": COLOURS[1]}, NO_OA: {"color": COLOURS[0], "linestyle": "--"}}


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
        panel.plot(curve["x"], curve["density"], label=group, **style)  # type: ignore[arg-type]
        panel.fill_between(curve["x"], curve["density"], color=style["color"], alpha=0.1, linewidth=0)
    if curves:
        ends = np.array([_bulk(curve) for curve in curves.values()])
        margin = 0.15 * np.ptp(ends)
        row[0].set(xlim=(ends.min() - margin, ends.max() + margin), ylim=(0, None))


def draw_predictive(predictive: Path, path: Path, *, title: str, scale: float, plates: bool = False) -> None:
    """A row for each compartment and a column for each visit: 12 panels in the paper's design."""
    curves = _curves(predictive)
    visits = sorted({visit for _, visit, _ in curves})
    fitted = {label for label, _, _ in curves}
    compartments = {name: label for name, label in fitted_compartments(plates).items() if label in fitted}
    size = (max(2.9, 7 / len(visits)), 2.55)
    with figure(
        path, len(compartments) * len(visits), columns=len(visits), size=size, sharex="row", sharey="row"
    ) as panels:
        for place, (name, label) in enumerate(compartments.items()):
            row = panels[place * len(visits) : (place + 1) * len(visits)]
            _draw_row(row, {key[1:]: curve for key, curve in curves.items() if key[0] == label}, visits)
            row[0].set_ylabel("density")
            for panel, visit in zip(row, visits, strict=True):
                panel.set_title(f"{name.capitalize().replace('_', ' ')}, {visit_name(visit)}")
                panel.locator_params(axis="x", nbins=4)
        panels[0].legend()
        panels[0].figure.suptitle(title)
        panels[0].figure.supxlabel(f"a new subject's coefficient: intensity, in scanner units / {scale:g}")
