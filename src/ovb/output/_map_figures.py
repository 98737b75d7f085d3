"""One effect map as a picture: slices of an image, a plan of units, or a profile along them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ovb.base._types import Array
from ovb.output._style import COLOURS, GREY, figure, plain
from ovb.population.maps._map import EffectMap
from ovb.population.maps._peaks import LEVEL, peaks
from ovb.study._volume import Volume

Coordinates = Mapping[str, tuple[float, float]]

_SIGNED = "RdBu_r"
_UNKNOWN = "#F0E442"  # where subjects were seen, but too few
_ENDS = ("IS", "PA", "LR")  # of the axes (z, y, x)
_FAINTEST = 0.45  # the opacity of the largest z that is no finding


def _title(found: EffectMap) -> str:
    return f"{plain(found.term, 50)}, {plain(found.group, 50)}"


def _planes(found: EffectMap) -> list[int]:
    """The axes across which there is a plane to show, sagittal first."""
    shape = found.space.shape if isinstance(found.space, Volume) else ()
    return [axis for axis in (2, 1, 0) if shape and min(np.delete(shape, axis)) > 1]


def _outline(panel: Any, inside: Array) -> None:
    """Along the voxels' edges."""
    from matplotlib.collections import LineCollection

    padded, edges = np.pad(inside, 1), []
    for axis, step in ((0, (1, 0)), (1, (0, 1))):
        starts = np.argwhere(np.diff(padded, axis=axis))[:, ::-1] - 0.5 - np.array(step)
        edges.append(np.stack([starts, starts + step], axis=1))
    panel.add_collection(LineCollection(list(np.concatenate(edges)), colors="black", linewidths=0.8))


def _mark_sides(panel: Any, up: int, across: int) -> None:
    style = {"transform": panel.transAxes, "fontweight": "bold", "ha": "center", "va": "center"}
    style["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
    places = ((0.03, 0.5), (0.97, 0.5), (0.5, 0.03), (0.5, 0.97))
    for letter, place in zip(_ENDS[across] + _ENDS[up], places, strict=True):
        panel.text(*place, letter, **style)


def _slices(path: Path, found: EffectMap, average: Array) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    grid, peak, planes = found.space, peaks(found)[:1], _planes(found)
    assert isinstance(grid, Volume)
    centre, where = np.unravel_index(grid.sites[peak[0]], grid.shape), grid.columns(peak)
    size, passes = np.nan_to_num(np.abs(found.z)), found.p_fdr <= LEVEL
    opacity = np.where(passes, 1, _FAINTEST * (size / (size[~passes].max(initial=0) or 1)) ** 2)
    unknown = np.where(np.isnan(found.z) & (found.subjects > 0), 1, np.nan)
    volumes = [grid.filled(each) for each in (average, unknown, found.z, opacity, found.p_fwe)]
    low, high = np.nanpercentile(average, [1, 99])
    scale = Normalize(-max(size.max(), 3), max(size.max(), 3))
    with figure(path, len(planes), size=(3.2, 3.3) if planes[1:] else (5.4, 4.6)) as axes:
        for panel, axis in zip(axes, planes, strict=True):
            up, across = (other for other in range(3) if other != axis)
            mean, marked, z, alpha, p = (volume.take(centre[axis], axis) for volume in volumes)
            look = {"origin": "lower", "interpolation": "nearest"}
            look["aspect"] = grid.spacing[up] / grid.spacing[across]  # type: ignore[assignment]
            panel.imshow(
                mean, cmap="gray", vmin=low - 0.3 * (high - low), vmax=high + 0.15 * (high - low), **look
            )
            panel.imshow(marked, cmap=ListedColormap([_UNKNOWN]), **look)
            panel.imshow(z, cmap=_SIGNED, norm=scale, alpha=np.nan_to_num(alpha), **look)
            _outline(panel, p <= LEVEL)
            panel.axhline(centre[up], color=COLOURS[2], linewidth=0.6)
            panel.axvline(centre[across], color=COLOURS[2], linewidth=0.6)
            for along, limit in enumerate((panel.set_xlim, panel.set_ylim)):
                filled = np.flatnonzero(~np.isnan(mean).all(axis=along))
                margin = 0.5 + 0.08 * (np.ptp(filled) + 1)
                limit(filled[0] - margin, filled[-1] + margin)
            panel.set_axis_off()
            if grid.oriented:
                _mark_sides(panel, up, across)
                panel.set_title(f"{'zyx'[axis]} = {where['zyx'[axis] + '_mm'][0]:.4g} mm")
            else:
                panel.set_title(
                    f"{'ijk'[grid.axes[axis]]} = {where['ijk'[grid.axes[axis]]][0]}; sides unknown"
                )
        axes[0].figure.colorbar(ScalarMappable(scale, _SIGNED), ax=axes, label="z", shrink=0.8)
        axes[0].figure.suptitle(_title(found))


def _plan(path: Path, found: EffectMap, coordinates: Coordinates) -> None:
    from scipy.spatial import KDTree

    places = np.array([coordinates[unit] for unit in getattr(found.space, "units", ())], float)
    distinct = np.unique(places, axis=0)
    gap = np.median(KDTree(distinct).query(distinct, 2)[0][:, 1])
    side = float(np.clip(210 * gap / (np.ptp(places, axis=0).max() + 2 * gap), 2.5, 26))  # points
    known, top = ~np.isnan(found.estimate), np.nanmax(np.abs(found.estimate))
    marks = (
        (found.p_fdr <= LEVEL, "false discovery rate 5%", {"s": (side / 4) ** 2, "c": "white"}),
        (found.p_fwe <= LEVEL, "family-wise error 5%", {"s": side**2, "c": "none", "linewidths": 1.8}),
        (~known, "too few subjects", {"s": side**2, "c": _UNKNOWN, "linewidths": 0.3}),
    )
    with figure(path, size=(5.6, 4.8)) as (panel,):
        look = {"cmap": _SIGNED, "vmin": -top, "vmax": top, "edgecolors": GREY, "linewidths": 0.4}
        dots = panel.scatter(*places[known].T, side**2, found.estimate[known], **look)
        for chosen, label, style in marks:
            if chosen.any():
                panel.scatter(*places[chosen].T, edgecolors="black", label=label, **style)
        panel.set(aspect="equal", xlabel="unit_x", ylabel="unit_y", title=_title(found))
        panel.margins(0.08)
        panel.figure.colorbar(dots, label="estimate", shrink=0.8)
        if any(chosen.any() for chosen, *_ in marks):
            panel.figure.legend(loc="outside lower center", ncols=3, markerscale=min(12 / side, 1))


def _profile(path: Path, found: EffectMap) -> None:
    x, unknown = np.arange(len(found.space)), np.isnan(found.estimate)
    family = found.p_fwe <= LEVEL
    with figure(path, size=(9.0, 3.0)) as (panel,):
        panel.axhline(0, color=GREY, linewidth=0.8)
        edges = np.add.outer(x, [-0.5, 0.5]).ravel()  # steps, so that a unit between two gaps shows too
        band = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0, "label": "95% interval"}
        panel.fill_between(edges, found.lower.repeat(2), found.upper.repeat(2), **band)
        panel.plot(x, found.estimate, marker=".", markersize=2)
        for chosen, label, face in (
            (family, "family-wise error 5%", COLOURS[1]),
            ((found.p_fdr <= LEVEL) & ~family, "false discovery rate 5% only", "white"),
        ):
            if chosen.any():
                panel.plot(
                    x[chosen], found.estimate[chosen], "o", color=COLOURS[1], mfc=face, ms=4, label=label
                )
        if unknown.any():
            along = panel.get_xaxis_transform()
            panel.plot(
                x[unknown], 0.03 + 0 * x[unknown], "x", color=GREY, transform=along, label="too few subjects"
            )
        if units := getattr(found.space, "units", ()):
            ticks = x[:: -(-len(x) // 12)]
            panel.set_xticks(ticks, [plain(units[tick], 10) for tick in ticks])
        panel.set(xlabel="unit" if units else "voxel", ylabel="estimate", title=_title(found))
        panel.figure.legend(loc="outside lower center", ncols=4)


def draw_map(path: Path, found: EffectMap, average: Array, coordinates: Coordinates | None) -> str:
    """Write the picture, and return its kind: slices, plan or profile."""
    if _planes(found):
        _slices(path, found, average)
        return "slices"
    placed = [coordinates.get(unit) for unit in getattr(found.space, "units", ())] if coordinates else []
    if coordinates and all(placed) and len(set(placed)) > 1:
        _plan(path, found, coordinates)
        return "plan"
    _profile(path, found)
    return "profile"
