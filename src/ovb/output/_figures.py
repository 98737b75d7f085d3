"""The figures of one fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from ovb.base._types import Array
from ovb.output._density import central_range
from ovb.output._drawing import Picture, draw_pictures, fill, filled_size
from ovb.output._effect_figures import (
    draw_cluster_courses,
    draw_courses,
    draw_effects,
    group_colours,
    has_time,
)
from ovb.output._style import COLOURS, GREY, Margins, Names, canvas, figure, plain
from ovb.output._tables import MAX_PANELS, Curves
from ovb.output._wording import TITLES
from ovb.posterior._posterior import Posterior
from ovb.study._domain import Domain
from ovb.study._regions import Regions

_MAX_POINTS = 2000
_COURSE_INCHES = 2.5


@dataclass(frozen=True)
class Example:
    """Enough of one subject to draw."""

    name: str
    times: Array
    domain: Domain
    place: int  # of the series
    residuals: Array  # a sample of y less its fit
    visit_residuals: Array  # (2, T): their mean and SD at each visit
    series: Array  # (2, T): y and its fit at a well observed location
    fields: list[Array]  # each (K,)


_figure = partial(figure, margins=Margins())


def _counted(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def draw_densities(path: Path, posterior: Posterior, curves: Curves) -> None:
    names = posterior.coefficients[:MAX_PANELS]
    groups = group_colours(posterior)
    with _figure(path, len(names), size=(3.4, 2.4) if len(names) > 1 else (6, 3)) as axes:
        for place, (panel, name) in enumerate(zip(axes, names, strict=True)):
            betas = posterior.beta_mean[:, place]
            # The prior's share is very wide; the tails cut here hide it, and no subject.
            tail = min(0.03, max(0.005, 1 / (len(betas) + 1)))
            low, high = central_range(*curves["all"][place], tail)
            low, high = min(low, betas.min()), max(high, betas.max())
            limits = low - 0.15 * (high - low), high + 0.15 * (high - low)
            for group, colour in groups.items():
                panel.plot(*curves[group][place], color=colour, label=plain(group, 14))
            rug = betas[:: 1 + len(betas) // _MAX_POINTS]
            foot = panel.get_xaxis_transform()
            panel.plot(
                rug, np.full(len(rug), 0.025), "|", color=GREY, alpha=0.5, markersize=7, transform=foot
            )
            panel.set(title=plain(name), xlim=limits, ylim=(0, None), ylabel="" if place % 3 else "density")
        if len(groups) > 1:
            axes[0].set_ylim(0, axes[0].get_ylim()[1] * (1 + 0.15 * -(-len(groups) // 3)))
            axes[0].legend(loc="upper center", ncols=3, columnspacing=1, handlelength=1, borderaxespad=0)


def draw_clusters(path: Path, posterior: Posterior) -> None:
    clusters, names = posterior.clusters, posterior.coefficients[:MAX_PANELS]
    thetas = [cluster.theta for cluster in clusters if cluster.theta]
    colours = [COLOURS[min(place, len(COLOURS) - 1)] for place in range(len(clusters))]
    with _figure(path, 1 + bool(thetas) + bool(names), size=(3.4 if thetas else 4.6, 2.6)) as axes:
        axes[0].bar(range(len(clusters)), [cluster.weight for cluster in clusters], 0.6, color=colours)
        axes[0].set(title="weight")
        for place, cluster in enumerate(clusters):
            if cluster.weight_interval is not None and len(clusters) > 1:
                axes[0].plot([place, place], cluster.weight_interval, color="black", linewidth=1.1)
                axes[0].set(title="weight, with 95% interval")
        for place, theta in enumerate(thetas):
            axes[1].plot([place, place], [theta.lower, theta.upper], color=colours[place])
            axes[1].plot(place, theta.mean, "o", color=colours[place], markersize=4)
        if thetas:
            wide = max(theta.upper for theta in thetas) > 50 * min(theta.lower for theta in thetas)
            axes[1].set(title="theta, with 95% interval", yscale="log" if wide else "linear")
        for panel in axes[: 1 + bool(thetas)]:
            ticks = range(0, len(clusters), 1 + len(clusters) // 11)
            panel.set(xlabel="cluster", xlim=(-1, len(clusters)), xticks=ticks)
        if names:
            rows = np.arange(len(names))
            for place, cluster in enumerate(clusters[: len(COLOURS)]):
                spread = np.sqrt(np.diag(cluster.beta_cov))[rows]
                shifted = rows + 0.6 * ((place + 0.5) / min(len(clusters), len(COLOURS)) - 0.5)
                axes[-1].errorbar(
                    cluster.beta_mean[rows], shifted, None, spread, "o", color=colours[place], ms=4
                )
            axes[-1].set_yticks(rows, [plain(name, 26) for name in names], fontsize=8)
            axes[-1].set(title="mean \N{PLUS-MINUS SIGN} SD", ylim=(len(names) - 0.4, -0.6))
            box, longest = axes[-1].get_position(), min(26, max(map(len, names)))
            shift = max(0, 0.07 * longest - 0.6) / axes[-1].figure.get_figwidth()
            axes[-1].set_position((box.x0 + shift, box.y0, box.width - shift, box.height))


def draw_stream(path: Path, posterior: Posterior) -> None:
    (step, steps), *columns = posterior.history.items()
    columns = [(name, values) for name, values in columns if name != "bound_error"][:MAX_PANELS]
    with _figure(path, len(columns), columns=4 if len(columns) == 4 else 3, size=(2.8, 2.2)) as axes:
        for panel, (name, values) in zip(axes, columns, strict=True):
            panel.plot(steps, values, marker="o" if len(steps) < 30 else "", markersize=3, linewidth=1.1)
            if final := posterior.shared.get(name):
                panel.axhspan(final.lower, final.upper, color=GREY, alpha=0.2, linewidth=0)
            if name == "clusters":
                panel.set_ylim(0, np.nanmax(values) + 0.5)
                _counted(panel.yaxis)
            panel.set(title=TITLES.get(name, name), xlabel=step)
            _counted(panel.xaxis)


def draw_residuals(path: Path, posterior: Posterior, example: Example | None, names: Names) -> None:
    with _figure(path, 3 if example else 1) as axes:
        step = 1 + len(posterior.misfit) // _MAX_POINTS
        freedom = posterior.observations[::step]
        misfit = np.where(freedom >= 1, posterior.misfit[::step], np.nan)  # a lone scan leaves no residual
        order = 1 + step * np.arange(len(misfit))
        # Wilson and Hilferty's quantiles of chi-squared over its degrees of freedom
        ninth = 2 / (9 * np.where(freedom >= 1, freedom, np.nan))
        low, high = (np.maximum(1 - ninth + z * np.sqrt(ninth), 0) ** 3 for z in (-1.96, 1.96))
        edges = 1 + step * (np.arange(len(misfit) + 1) - 0.5)
        axes[0].fill_between(
            edges, [*low, low[-1]], [*high, high[-1]], step="post", color=GREY, alpha=0.3, lw=0
        )
        axes[0].plot(order, misfit, ".", markersize=5 if len(misfit) < 300 else 2, alpha=0.7, zorder=0.5)
        title = "misfit of each subject" if step == 1 else f"misfit of one subject in {step:,}"
        axes[0].set(title=title, xlabel="subject, as read", ylabel="mean squared residual")
        _counted(axes[0].xaxis)
        if example:
            count = min(len(example.residuals), 400)
            levels = (np.arange(count) + 0.5) / count
            normal, found = ndtri(levels), np.quantile(example.residuals, levels, method="hazen")
            axes[1].plot(normal, example.residuals.mean() + example.residuals.std() * normal, color=GREY)
            axes[1].plot(normal, found, ".", markersize=3)
            axes[1].set(title=f"residuals of {plain(example.name, 20)}", xlabel="normal quantile")
            axes[2].axhline(0, color=GREY)
            axes[2].errorbar(example.times, *example.visit_residuals, fmt="o", markersize=3, linewidth=1)
            axes[2].set(
                title="their mean \N{PLUS-MINUS SIGN} SD by visit",
                xlabel=plain(names.time),
                ylabel=plain(names.y),
            )


def draw_example(path: Path, example: Example, names: Names) -> None:
    """The subject's course at one location, above its fields. A single visit has no course to show."""
    name, domain = f"subject {plain(example.name, 20)}", example.domain
    if len(example.fields) == 1:
        pictures = [Picture(f"field of {name}", example.fields[0], f"{plain(names.y)}, less the level")]
    else:
        pictures = [Picture(f"field {number}", field) for number, field in enumerate(example.fields, 1)]
    if pictures and len(example.times) == 1:
        draw_pictures(path, domain, pictures)
        return
    width, height = filled_size(domain, len(pictures)) if pictures else (7, 0)
    with canvas(path, (width, _COURSE_INCHES + height)) as whole:
        top = whole
        if pictures:
            top, bottom = whole.subfigures(2, height_ratios=(_COURSE_INCHES, height))
            fill(bottom, domain, pictures)
        panel = top.subplots()
        panel.plot(example.times, example.series[0], "o", color=GREY, markersize=3, label="observed")
        panel.plot(example.times, example.series[1], ".-", markersize=2, label="fitted")
        where = plain(domain.named(example.place))
        where = f"{plain(domain.headers[0])} {where}" if isinstance(domain, Regions) else where
        panel.set_title(name + f", at {where}" * (len(domain) > 1))
        panel.set(xlabel=plain(names.time), ylabel=plain(names.y))
        panel.legend()


def draw_all(
    folder: Path, posterior: Posterior, curves: Curves, example: Example | None, names: Names | None = None
) -> list[str]:
    """Write every figure that this fit has, and return their names."""
    names = names or Names()
    drawings: dict[str, tuple[Any, ...]] = {}
    if posterior.effects:
        drawings["effects"] = draw_effects, posterior
    if has_time(posterior.courses):
        drawings["courses"] = draw_courses, posterior, names
    if posterior.coefficients:
        drawings["densities"] = draw_densities, posterior, curves
    drawings["clusters"] = draw_clusters, posterior
    if has_time(posterior.subject_courses):
        drawings["cluster-courses"] = draw_cluster_courses, posterior, names
    if len(posterior.history) > 1 and len(next(iter(posterior.history.values()))) > 1:
        drawings["stream"] = draw_stream, posterior
    drawings["residuals"] = draw_residuals, posterior, example, names
    if example:
        drawings["example"] = draw_example, example, names
    for name, (draw, *arguments) in drawings.items():
        draw(folder / f"{name}.png", *arguments)
    return list(drawings)
