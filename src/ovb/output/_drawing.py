"""The one way to draw K signed values on their domain.

The domain decides the style: slices of a volume, views of a mesh, a plan of units that have coordinates, a
profile along a line, or a forest plot.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.output._style import COLOURS, GREY, canvas, plain
from ovb.output._views import views
from ovb.study._domain import Domain
from ovb.study._regions import Regions
from ovb.study._surface import Surface
from ovb.study._volume import Volume

SIGNED = "RdBu_r"
COLOURED = ("slices", "mesh", "plan")  # the styles that show a value by its colour
_UNKNOWN = "#F0E442"  # where subjects were seen, but too few
_ENDS = ("IS", "PA", "LR")  # of the axes (z, y, x)
_FAINTEST = 0.45  # the opacity of the largest value that is no finding
_FOREST_ROWS = 75  # in one column, at a readable size on a page
_FOREST_UNITS = 2 * _FOREST_ROWS
_ROW_INCHES = 0.135
_BAR_INCHES = 1.0
_PAGE_INCHES = 16
_NAMED_UNITS = 100  # a plan of more has no room for their names
_FAMILY = "family-wise error 5%"
_DISCOVERY = "false discovery rate 5%"
_ENHANCED = "TFCE 5%"
_PURPLE = "#8E24AA"  # of TFCE's marks, apart from both ends of the colour scale


class Findings(NamedTuple):
    """(K,) flags of a tested map."""

    discovery: Array  # passes the false discovery rate
    family: Array  # passes the family-wise error
    enhanced: Array | None  # passes it by its neighbourhood, where --tfce was given
    unknown: Array  # has subjects, but too few
    size: Array  # not a flag: |z|, by which a long forest plot chooses its rows


@dataclass(frozen=True)
class Picture:
    """What to draw. The arrays are (K,), with NaN where there is no value."""

    title: str
    values: Array
    label: str = ""  # what the values are, with their unit
    interval: tuple[Array, Array] | None = None  # 95%
    findings: Findings | None = None
    background: Array | None = None  # a volume's anatomy
    focus: int | None = None  # the location that slices pass through; by default that of the largest value


def _planes(volume: Volume) -> list[int]:
    """The axes across which there is a plane to show, sagittal first."""
    return [axis for axis in (2, 1, 0) if min(np.delete(volume.shape, axis)) > 1]


def _is_line(regions: Regions) -> bool:
    """Whether each unit's neighbours are at most the one before it and the one after."""
    if regions.graph is None:
        return False
    rows, columns = regions.graph.adjacency().nonzero()
    return len(rows) > len(regions) and bool(np.abs(rows - columns).max() == 1)


def style_of(domain: Domain) -> str:
    """One of slices, mesh, histogram (a surface without its mesh), plan, profile and forest."""
    if isinstance(domain, Volume):
        return "slices" if _planes(domain) else "profile"
    if isinstance(domain, Surface):
        return "mesh" if domain.mesh else "histogram"
    assert isinstance(domain, Regions)
    points = domain.coordinates
    if points is not None and np.isfinite(points).all() and np.ptp(points, axis=0).any():
        return "plan"
    return "profile" if domain.numbered or _is_line(domain) else "forest"


def _forest_shape(regions: Domain) -> tuple[int, int]:
    """Rows and columns."""
    shown = min(len(regions), _FOREST_UNITS)
    columns = -(-shown // _FOREST_ROWS)
    return -(-shown // columns), columns


def _view_sizes(surface: Surface) -> Array:
    """(pieces, views, 2): rows and columns of pixels."""
    return np.array([[view.vertices.shape for view in row] for row in views(surface.mesh)])


def picture_size(domain: Domain) -> tuple[float, float]:
    """The width and height, in inches, that one picture needs."""
    style = style_of(domain)
    if isinstance(domain, Volume) and style == "slices":
        return (8.7, 3.5) if _planes(domain)[1:] else (4.6, 4.4)
    if isinstance(domain, Surface) and style == "mesh":
        sizes = _view_sizes(domain)
        aspect = sizes[..., 0].max(axis=1).sum() / sizes[..., 1].max(axis=0).sum()
        return min(9.5, 5 / aspect), min(9.5 * aspect, 5) + 0.8
    if style == "forest":
        rows, columns = _forest_shape(domain)
        return 5.0 * columns, 1.2 + max(_ROW_INCHES * rows, min(0.25 * rows, 2.5))
    return {"plan": (5.2, 5.0), "histogram": (5.0, 3.0), "profile": (9.0, 3.0)}[style]


def _outline(panel: Any, inside: Array, colour: str) -> None:
    """Along the pixels' edges."""
    from matplotlib.collections import LineCollection

    padded, edges = np.pad(inside, 1), []
    for axis, step in ((0, (1, 0)), (1, (0, 1))):
        starts = np.argwhere(np.diff(padded, axis=axis))[:, ::-1] - 0.5 - np.array(step)
        edges.append(np.stack([starts, starts + step], axis=1))
    if len(lines := np.concatenate(edges)):
        panel.add_collection(LineCollection(list(lines), colors=colour, linewidths=0.8), autolim=False)


def _paint(
    panel: Any,
    picture: Picture,
    limit: float,
    places: Array,
    grey: Array,
    shade: Any = 1.0,
    aspect: float = 1,
) -> None:
    """One image, whose pixels show the locations `places`, or with -1 none. `grey` lies beneath, or NaN."""
    from matplotlib import colormaps, colors

    inside = places >= 0
    values = np.where(inside, picture.values[places], np.nan)
    opacity = 1.0 * ~np.isnan(values)
    colour = colormaps[SIGNED](np.nan_to_num(0.5 + values / (2 * limit)))[..., :3]
    if found := picture.findings:
        solid = found.discovery if found.enhanced is None else found.discovery | found.enhanced
        strongest = np.fmax.reduce(np.abs(picture.values[~solid]), initial=0) or 1
        opacity *= np.where(solid[places], 1, _FAINTEST * np.nan_to_num(values / strongest) ** 2)
        unknown = inside & found.unknown[places]
        colour[unknown] = colors.to_rgb(_UNKNOWN)
        opacity[unknown] = 1
        if found.enhanced is not None:
            _outline(panel, inside & found.enhanced[places], _PURPLE)
        _outline(panel, inside & found.family[places], "black")
    beneath = np.nan_to_num(grey, nan=1)
    pixels = colour * opacity[..., None] + (beneath * (1 - opacity))[..., None]
    pixels *= np.expand_dims(shade, -1)
    panel.imshow(pixels.clip(0, 1), origin="lower", interpolation="nearest", aspect=aspect)
    panel.set_axis_off()


def _painted_legend(host: Any, picture: Picture) -> None:
    """What `_paint` made of the findings, so that the figure can stand without the page."""
    from matplotlib.patches import Patch

    if not (found := picture.findings):
        return
    solid = f"solid: {_DISCOVERY}" + ", or TFCE" * (found.enhanced is not None)
    marks: tuple[Any, ...] = (
        (~(found.discovery | found.unknown), "faint: no finding", {"facecolor": "#EBCFCB"}),
        (found.discovery, solid, {"facecolor": "#B2182B"}),
        (found.enhanced, _ENHANCED, {"facecolor": "none", "edgecolor": _PURPLE}),
        (found.family, _FAMILY, {"facecolor": "none", "edgecolor": "black"}),
        (found.unknown, "too few subjects", {"facecolor": _UNKNOWN}),
    )
    handles = [Patch(label=label, **look) for chosen, label, look in marks if np.any(chosen)]
    columns = 5 if host.bbox.width > 7 * host.dpi else 2
    host.legend(handles=handles, loc="outside lower center", ncols=columns, handlelength=1.2)


def _mark_sides(panel: Any, up: int, across: int) -> None:
    style = {"transform": panel.transAxes, "fontweight": "bold", "ha": "center", "va": "center"}
    style["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
    places = ((0.03, 0.5), (0.97, 0.5), (0.5, 0.03), (0.5, 0.97))
    for letter, place in zip(_ENDS[across] + _ENDS[up], places, strict=True):
        panel.text(*place, letter, **style)


def _greys(picture: Picture) -> Array:
    """(K,) the background between dark and light grey, so that colour shows on all of it."""
    if picture.background is None:
        return np.full(len(picture.values), 0.8)
    low, high = np.nanpercentile(picture.background[:: 1 + len(picture.values) // 100_000], [1, 99])
    return np.clip((0.3 + (picture.background - low) / ((high - low) or 1)) / 1.45, 0, 1)


def _slices(host: Any, volume: Volume, picture: Picture, limit: float) -> None:
    focus = np.nan_to_num(np.abs(picture.values), nan=-1).argmax() if picture.focus is None else picture.focus
    centre = np.unravel_index(volume.sites[focus], volume.shape)
    where = volume.columns(np.array([focus]))
    numbered = np.full(volume.shape, -1, np.int32)
    numbered.ravel()[volume.sites] = np.arange(len(volume))
    greys, planes = _greys(picture), _planes(volume)
    for panel, axis in zip(host.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        up, across = (other for other in range(3) if other != axis)
        places = np.moveaxis(numbered, axis, 0)[centre[axis]]
        aspect = volume.spacing[up] / volume.spacing[across] if all(volume.spacing) else 1.0
        _paint(panel, picture, limit, places, np.where(places < 0, np.nan, greys[places]), aspect=aspect)
        if picture.focus is not None:
            panel.axhline(centre[up], color=COLOURS[2], linewidth=0.6)
            panel.axvline(centre[across], color=COLOURS[2], linewidth=0.6)
        for along, set_limits in enumerate((panel.set_xlim, panel.set_ylim)):
            filled = np.flatnonzero((places >= 0).any(axis=along))
            margin = 0.5 + 0.08 * (np.ptp(filled) + 1)
            set_limits(filled[0] - margin, filled[-1] + margin)
        if volume.oriented:
            _mark_sides(panel, up, across)
            panel.set_title(f"{'zyx'[axis]} = {where['zyx'[axis] + '_mm'][0]:.4g} mm")
        else:
            index = "ijk"[volume.axes[axis]]
            panel.set_title(f"{index} = {where[index][0]}; sides unknown")
    _painted_legend(host, picture)


def _mesh(host: Any, surface: Surface, picture: Picture, limit: float) -> None:
    sizes = _view_sizes(surface)
    heights, widths = sizes[..., 0].max(axis=1), sizes[..., 1].max(axis=0)
    axes = host.subplots(len(heights), len(widths), squeeze=False, width_ratios=widths, height_ratios=heights)
    numbered = np.full(surface.shape[0] + 1, -1)  # the last is for the pixels beside the mesh
    numbered[surface.sites] = np.arange(len(surface))
    for panels, row in zip(axes, views(surface.mesh), strict=True):
        for panel, view, width in zip(panels, row, widths, strict=True):
            places, on_mesh = numbered[view.vertices], view.vertices >= 0
            grey = np.where(on_mesh, np.where(places < 0, 0.55, 0.92), np.nan)  # darker outside the mask
            _paint(panel, picture, limit, places, grey, np.where(on_mesh, 0.5 + 0.5 * view.shade, 1))
            middle = view.vertices.shape[1] / 2
            panel.set_xlim(middle - width / 2 - 1, middle + width / 2)  # one scale for all pieces
            panel.set_anchor("N")
            if picture.focus is not None and (pixels := np.argwhere(places == picture.focus)).size:
                panel.plot(*pixels.mean(axis=0)[::-1], "+", color=COLOURS[2], markersize=9)
    for panel, view in zip(axes[0], views(surface.mesh)[0], strict=True):
        panel.set_title(view.name, fontsize=8.5)
    _painted_legend(host, picture)


def _histogram(host: Any, surface: Surface, picture: Picture, limit: float) -> None:
    panel = host.subplots()
    values = picture.values[np.isfinite(picture.values)]
    reach = np.abs(values).max(initial=limit)
    panel.hist(values, 60, (-reach, reach))
    panel.set(xlabel=picture.label, ylabel=surface.noun, title="give --graph MESH to see where they lie")


def _plan(host: Any, regions: Regions, picture: Picture, limit: float) -> None:
    from scipy.spatial import KDTree

    points = regions.coordinates
    assert points is not None
    distinct = np.unique(points, axis=0)
    gap = np.median(KDTree(distinct).query(distinct, 2)[0][:, 1])
    side = float(np.clip(190 * gap / (np.ptp(points, axis=0).max() + 2 * gap), 2.5, 26))  # typographic points
    known = ~np.isnan(picture.values)
    panel = host.subplots()
    look = {"cmap": SIGNED, "vmin": -limit, "vmax": limit, "edgecolors": GREY, "linewidths": 0.4}
    panel.scatter(*points[known].T, side**2, picture.values[known], **look)
    panel.scatter(*points[~known].T, side**2, "none", edgecolors=GREY, linewidths=0.4, linestyles=":")
    found = picture.findings
    marks = found and (
        (found.discovery, _DISCOVERY, {"s": (side / 4) ** 2, "c": "white"}),
        (found.family, _FAMILY, {"s": side**2, "c": "none", "linewidths": 1.8}),
        (~known, "too few subjects", {"s": side**2, "c": _UNKNOWN, "linewidths": 0.3}),
    )
    for chosen, label, style in marks or ():
        if chosen.any():
            panel.scatter(*points[chosen].T, edgecolors="black", label=label, **style)
    if found and found.enhanced is not None and found.enhanced.any():
        frame = {"s": (1.15 * side) ** 2, "c": "none", "marker": "s", "edgecolors": _PURPLE}
        panel.scatter(*points[found.enhanced].T, label=_ENHANCED, **frame)
    if len(regions) <= _NAMED_UNITS:
        for name, point in zip(regions.units, points, strict=True):
            below = {"textcoords": "offset points", "ha": "center", "va": "top", "in_layout": False}
            panel.annotate(plain(name, 16), point, (0, -side / 2 - 1.5), fontsize=6, color="#333333", **below)
    low, high = points.min(axis=0) - gap, points.max(axis=0) + gap
    panel.set(aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    panel.set(xlabel=plain(regions.headers[1]), ylabel=plain(regions.headers[2]))
    _legend(host, [panel], markerscale=min(12 / side, 1))


def _legend(host: Any, panels: Sequence[Any], **style: Any) -> None:
    """One entry for each label, beneath the picture."""
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        columns = 4 if host.bbox.width > 7 * host.dpi else 2
        host.legend(entries.values(), entries, loc="outside lower center", ncols=columns, **style)


def _marks(picture: Picture) -> list[tuple[Array, dict[str, Any]]]:
    """The findings of a profile or forest plot, each kind with its markers' look."""
    if not (found := picture.findings):
        return []
    dot = {"marker": "o", "color": COLOURS[1], "markersize": 4.5, "linestyle": ""}
    frame = dot | {"marker": "s", "color": _PURPLE, "markersize": 7, "mfc": "none"}
    marks = [
        (found.family, dot | {"label": _FAMILY}),
        (found.discovery & ~found.family, dot | {"label": f"{_DISCOVERY} only", "mfc": "white"}),
        (found.enhanced, frame | {"label": _ENHANCED}),
    ]
    return [(chosen, look) for chosen, look in marks if chosen is not None and chosen.any()]


def _profile(host: Any, domain: Domain, picture: Picture, limit: float) -> None:
    x, values = np.arange(len(domain)), picture.values
    panel = host.subplots()
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.update_datalim([(0, -limit), (0, limit)] if picture.interval is None else [])
    if picture.interval:
        edges = np.add.outer(x, [-0.5, 0.5]).ravel()  # steps, so that a unit between two gaps shows too
        band = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0, "label": "95% interval"}
        panel.fill_between(edges, *(end.repeat(2) for end in picture.interval), **band)
    panel.plot(x, values, marker=".", markersize=2)
    for chosen, look in _marks(picture):
        panel.plot(x[chosen], values[chosen], **look)
    if picture.findings and (gaps := x[np.isnan(values)]).size:
        along = panel.get_xaxis_transform()
        panel.plot(gaps, np.full(len(gaps), 0.03), "x", color=GREY, transform=along, label="too few subjects")
    panel.set(xlabel="voxel", ylabel=picture.label)
    if isinstance(domain, Regions):
        ticks = x[:: -(-len(x) // 12)]
        panel.set_xticks(ticks, [plain(domain.units[tick], 10) for tick in ticks])
        panel.set_xlabel(plain(domain.headers[0]))
    _legend(host, [panel])


def _forest(host: Any, regions: Regions, picture: Picture, limit: float) -> None:
    """A labelled row for each unit, the largest value on top. Of very many, the strongest."""
    values, found = picture.values, picture.findings
    strength = np.nan_to_num(found.size if found else np.abs(values), nan=-1)
    shown = np.sort(np.argsort(-strength, kind="stable")[:_FOREST_UNITS])
    shown = shown[np.argsort(-values[shown], kind="stable")]
    rows, columns = _forest_shape(regions)
    panels = host.subplots(1, columns, squeeze=False, sharex=True)[0]
    for column, panel in enumerate(panels):
        part = shown[column * rows : (column + 1) * rows]
        lines = np.arange(len(part))
        panel.hlines(lines, 0, 1, "#EEEEEE", linewidth=0.5, transform=panel.get_yaxis_transform(), zorder=0)
        panel.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
        if picture.interval:
            ends = (end[part] for end in picture.interval)
            panel.hlines(lines, *ends, COLOURS[0], linewidth=1.1, label="95% interval")
        else:
            panel.update_datalim([(-limit, 0), (limit, 0)])
        panel.plot(values[part], lines, "o", color=COLOURS[0], ms=3)
        for chosen, look in _marks(picture):
            own = chosen[part]
            panel.plot(values[part][own], lines[own], **look)
        for line in lines[np.isnan(values[part])]:
            words = "too few subjects" if found else "no value"
            panel.text(
                0.02, line, words, color=GREY, size=7, va="center", transform=panel.get_yaxis_transform()
            )
        panel.set_yticks(lines, [plain(regions.units[place], 32) for place in part], fontsize=7.5)
        panel.set(ylim=(rows - 0.4, -0.6), xlabel=picture.label)
        panel.tick_params(axis="y", length=0)
        panel.locator_params(axis="x", nbins=5, prune="upper")
        panel.spines["left"].set_visible(False)
    chosen_of = f": the {len(shown)} strongest of {len(regions):,}" * (len(shown) < len(regions))
    panels[0].set_ylabel(plain(regions.headers[0]) + chosen_of)
    _legend(host, panels)


_STYLES: dict[str, Any] = {
    "slices": _slices,
    "mesh": _mesh,
    "histogram": _histogram,
    "plan": _plan,
    "profile": _profile,
    "forest": _forest,
}


def draw_on(host: Any, domain: Domain, picture: Picture, limit: float) -> None:
    """Fill a Matplotlib figure or subfigure of `picture_size`. Colours run from -`limit` to `limit`."""
    _STYLES[style_of(domain)](host, domain, picture, limit)
    host.suptitle(picture.title, fontsize=11)


def colour_limit(pictures: Sequence[Picture]) -> float:
    """The largest absolute value, but for the top 0.5% of an image's, which would leave the rest pale."""
    sizes = [np.abs(each.values[np.isfinite(each.values)]) for each in pictures]
    return max((float(np.quantile(own, 0.995, method="higher")) for own in sizes if own.size), default=0) or 1


def _grid(domain: Domain, count: int, columns: int) -> tuple[int, int]:
    """Rows and columns. Wide pictures stand in fewer columns than were asked for."""
    columns = max(1, min(columns, count, int(_PAGE_INCHES // picture_size(domain)[0])))
    return -(-count // columns), columns


def filled_size(domain: Domain, count: int, columns: int = 2) -> tuple[float, float]:
    """The inches that `fill` needs for `count` pictures."""
    width, height = picture_size(domain)
    rows, columns = _grid(domain, count, columns)
    return width * columns + _BAR_INCHES * (style_of(domain) in COLOURED), height * rows


def fill(
    host: Any, domain: Domain, pictures: Sequence[Picture], *, limit: float | None = None, columns: int = 2
) -> None:
    """Draw pictures on one scale, with its colour bar, in a figure or subfigure of `filled_size`."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    limit = limit or colour_limit(pictures)
    if style_of(domain) in COLOURED:
        width, height = filled_size(domain, len(pictures), columns)
        host, side = host.subfigures(1, 2, width_ratios=(width - _BAR_INCHES, _BAR_INCHES))
        length = min(0.7, 2.8 / height)
        bar = side.add_axes((0.05, (1 - length) / 2, 0.14, length))
        side.colorbar(ScalarMappable(Normalize(-limit, limit), SIGNED), bar, label=pictures[0].label)
    hosts = host.subfigures(*_grid(domain, len(pictures), columns), squeeze=False)
    for own, picture in zip(hosts.flat, pictures, strict=False):
        draw_on(own, domain, picture, limit)


def draw_pictures(
    path: Path, domain: Domain, pictures: Sequence[Picture], *, limit: float | None = None, columns: int = 2
) -> None:
    """Write `fill` as a figure of its own."""
    with canvas(path, filled_size(domain, len(pictures), columns)) as whole:
        fill(whole, domain, pictures, limit=limit, columns=columns)


def draw_images(
    path: Path, domain: Domain, images: Mapping[str, Array], *, label: str = "", columns: int = 2
) -> None:
    """`draw_pictures`, for plain values by their titles."""
    pictures = [Picture(title, values, label) for title, values in images.items()]
    draw_pictures(path, domain, pictures, columns=columns)
