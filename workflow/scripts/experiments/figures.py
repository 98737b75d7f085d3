"""The figures of each experiment, from its outcomes. Their file names are in the rule files."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from experiments.ablations import metrics_of, score_of, summary
from experiments.densities import YARDSTICKS, draw_rows
from experiments.outcomes import Outcome, Outcomes
from experiments.plan import PAPER_ABLATIONS, ablation_figures
from experiments.tables import coverage, recipe_title
from ovb._workflow import COLOURS, GREY, TRUTH, figure, write_table

BETAS = {"own": "a beta for each subject", "shared": "two shared betas"}
SHOWN_CLUSTERS = 6
TITLES = {
    "distance_truth": "distance from the truth",
    "distance_batch": "distance from the batch fit",
    "mode_error": "error in the modes' places",
    "held_out.log_score": "held-out log score (higher is better)",
    "held_out.rmse": "held-out RMS error",
    "main_clusters": "clusters of more than 2%",
}


def _colour(outcomes: Outcomes, recipe: str) -> str:
    known = list(dict.fromkeys(["default", "paper", "printed", *outcomes.levels("recipe")]))
    return COLOURS[known.index(recipe) % len(COLOURS)]


def _density_rows(path: Path, fits: Outcomes) -> None:
    if not fits[0].coefficients:
        return _weights(path, fits)
    rows = [
        (
            f"{recipe_title(fit.labels['recipe'])}, {fit.size}",
            fit.law(fit.yardstick),
            {"online VB": (fit.law(), {"color": _colour(fits, fit.labels["recipe"])})},
        )
        for fit in fits
    ]
    return draw_rows(path, rows, YARDSTICKS[fits[0].yardstick])


def _legend(axis: Any) -> None:
    handles, labels = axis.get_legend_handles_labels()
    axis.figure.legend(handles, labels, loc="outside upper center", ncols=len(labels))


def _weights(path: Path, fits: Outcomes) -> None:
    """A bar for each cluster. One that too few subjects belong to is hollow, and no claim counts it."""
    with figure(path, len(fits), sharey=True) as axes:
        for axis, fit in zip(axes, fits, strict=True):
            recipe, places = fit.labels["recipe"], np.arange(len(fit.weights)) + 1
            colour = _colour(fits, recipe)
            fills = ["white" if small else colour for small in fit.small_clusters]
            axis.bar(places, fit.weights, color=fills, edgecolor=colour)
            for weight in set(fit.law("truth").weights) if "truth" in fit.laws else ():
                axis.axhline(weight, **TRUTH)
            hollow = " (hollow: 2% of subjects or fewer)" * any(fit.small_clusters)
            axis.set(title=f"{recipe_title(recipe)}, {fit.size}", xlabel=f"cluster{hollow}", ylim=(0, 1.05))
            axis.set(xlim=(0, max(20, len(places)) + 1), xticks=[1, 5, 10, 15, 20])
        axes[0].set_ylabel("weight" + " (dashed: truth)" * ("truth" in fits[0].laws))


def example1(outcomes: Outcomes, out: Path) -> None:
    _weights(out / "weights.png", outcomes)
    # The printed baseline reads fewer series, so its last ones are others.
    full = [fit for fit in outcomes if fit.labels["recipe"] != "printed"]
    truths = full[0].curves["true"]
    with figure(out / "walks.png", len(truths), size=(3.2, 1.9)) as axes:
        for place, (axis, true) in enumerate(zip(axes, truths, strict=True)):
            x = np.linspace(min(true) - np.std(true), max(true) + np.std(true), 200)
            for fit in full:
                recipe, density = fit.labels["recipe"], stats.gaussian_kde(fit.curves["found"][place])
                axis.plot(x, density(x), color=_colour(outcomes, recipe), label=recipe_title(recipe))
            axis.plot(x, stats.gaussian_kde(true)(x), label="truth", **TRUTH)
            axis.set(title=f"series {full[0].study['subjects'] - len(truths) + place + 1:,}", xlabel=r"$\mu$")
        for axis in axes[::3]:
            axis.set_ylabel("density")
        _legend(axes[0])


def example2(outcomes: Outcomes, out: Path) -> None:
    small = outcomes.where(size="small", graph="face") + outcomes.where(size="small", recipe="printed")
    _density_rows(out / "small.png", Outcomes(small))
    _density_rows(out / "large.png", outcomes.where(size="large"))
    varied = outcomes.having("beta_cov")
    panels = {"noise_precision": "noise precision s", "tau": "tau", "rho": "rho", "clusters": "clusters"}
    with figure(out / "sensitivity.png", len(panels), columns=4, size=(2.8, 2.8)) as axes:
        for axis, (metric, title) in zip(axes, panels.items(), strict=True):
            for recipe in varied.levels("recipe"):
                for betas, line in zip(BETAS, ("o-", "s:"), strict=True):
                    fits = varied.where(recipe=recipe, betas=betas)
                    points = sorted((fit.labels["beta_cov"], fit[metric]) for fit in fits)
                    label = f"{recipe_title(recipe)}, {BETAS[betas]}"
                    axis.plot(*zip(*points, strict=True), line, color=_colour(outcomes, recipe), label=label)
            axis.set(xscale="log", xlabel=r"$\Sigma_0$, times I", title=title)
            axis.set_ylim(0, 1.1 * varied.metric(metric).max())
        _legend(axes[0])


def example3(outcomes: Outcomes, out: Path) -> None:
    for model in ("regression", "spatial"):
        rows = []
        for online in outcomes.where(model=model, method="online"):
            recipe, laws = online.labels["recipe"], {}
            for mcmc in outcomes.where(**online.labels | {"method": "mcmc"}):
                label, style = f"MCMC ({mcmc['seconds']:.3g} s)", {"color": "#BBBBBB", "linewidth": 4}
                if not mcmc["converged"]:
                    label, style = (
                        f"{label}, NOT CONVERGED",
                        {"color": GREY, "linestyle": ":", "linewidth": 2},
                    )
                laws[label] = mcmc.law(), style
            style = {"color": _colour(outcomes, recipe)}
            laws[f"online VB ({online['seconds']:.2g} s)"] = online.law(), style
            rows.append(
                (f"{recipe_title(recipe)}, {BETAS[online.labels['betas']]}", online.law("truth"), laws)
            )
        draw_rows(out / f"{model}.png", rows)


def _image(fit: Outcome, which: str) -> np.ndarray:
    values = np.array(fit.curves[which])
    whole = len(values) == fit.locations
    return values.reshape(-1, fit.study["grid"][0]) if whole else values[None]


def example4(outcomes: Outcomes, out: Path) -> None:
    true = _image(outcomes[0], "true")
    images = {"data": _image(outcomes[0], "observed"), "truth": true}
    for fit in outcomes:
        found = _image(fit, "found")
        error = np.sqrt(np.mean((found - true) ** 2))
        images[f"{recipe_title(fit.labels['recipe'])}\nRMS error {error:.2f}"] = found
    with figure(out / "surface.png", len(images), columns=4, size=(2.7, 2.8)) as axes:
        for axis, (title, image) in zip(axes, images.items(), strict=True):
            shown = axis.imshow(image, vmin=true.min(), vmax=true.max(), aspect="auto", cmap="cividis")
            axis.set(title=title, xticks=[], yticks=[])
        axes[0].figure.colorbar(shown, ax=axes, label="y")


def _strip(axis: Any, fits: Outcomes, metric: str, label: str, levels: list[str]) -> None:
    """A dot for each seed, by the label's levels across and by discount."""
    discounts = fits.levels("discount")
    for place, discount in enumerate(discounts):
        chosen = fits.where(discount=discount)
        shift = 0.7 * ((place + 0.5) / len(discounts) - 0.5)
        x = [levels.index(fit.labels[label]) + shift for fit in chosen]
        style = _discount_style(place, discount) | {"marker": "osD^vP"[place % 6], "markersize": 5}
        axis.plot(x, chosen.metric(metric), linestyle="", alpha=0.8, clip_on=False, **style)
    axis.set_xticks(range(len(levels)), levels)
    axis.set_xlim(-0.5, len(levels) - 0.5)
    if not metric.startswith("held_out"):
        axis.set_ylim(0, 1.1 * fits.metric(metric).max() or 1)
    if metric == "main_clusters":
        axis.yaxis.get_major_locator().set_params(integer=True)


def _discount_style(place: int, discount: Any) -> dict[str, Any]:
    name = "no discount" if discount == "none" else f"discount {discount}"
    return {"color": COLOURS[(place + 7) % len(COLOURS)], "label": name}


def _grid(path: Path, steady: Outcomes) -> None:
    """A row for each recipe, and a column for each score."""
    recipes = steady.levels("recipe")
    metrics = [name for name in metrics_of(steady) if name in TITLES]
    with figure(path, len(metrics) * len(recipes), columns=len(metrics), size=(3, 2.4)) as axes:
        for axis, (recipe, metric) in zip(axes, product(recipes, metrics), strict=True):
            _strip(axis, steady.where(recipe=recipe), metric, "ordering", steady.levels("ordering"))
            axis.set_title(f"{recipe_title(recipe)}:\n{TITLES[metric]}")
        _legend(axes[0])


def _streams(path: Path, online: Outcomes) -> None:
    """A row for each recipe, a column for each ordering, and a line for each discount."""
    kinds = [{label: level} for label in ("ordering", "population") for level in online.levels(label)]
    recipes, discounts = online.levels("recipe"), online.levels("discount")
    metric = f"distance_{online[0].yardstick}"
    with figure(path, len(kinds) * len(recipes), columns=len(kinds), size=(3, 2.3), sharey="row") as axes:
        for axis, (recipe, kind) in zip(axes, product(recipes, kinds), strict=True):
            for place, discount in enumerate(discounts):
                stream = online.where(recipe=recipe, discount=discount, **kind)[0].stream  # the first seed's
                axis.plot(stream["steps"], stream["metrics"][metric], **_discount_style(place, discount))
            axis.set(title=f"{recipe_title(recipe)}, {next(iter(kind.values()))}", xlabel="subjects read")
        for axis in axes[:: len(kinds)]:
            axis.set(ylabel=TITLES[metric], ylim=(0, None))
        _legend(axes[0])


def _drift(path: Path, drifting: Outcomes) -> None:
    with figure(path, size=(6, 3)) as (axis,):
        _strip(axis, drifting, score_of(drifting).metric, "recipe", drifting.levels("recipe"))
        axis.set(xlabel="recipe", ylabel="distance from\nthe population at the end")
        _legend(axis)


def ablations(outcomes: Outcomes, out: Path) -> None:
    write_table(summary(outcomes), out / "summary.csv", digits=6)
    for earlier in out.glob("*.png"):  # other settings may have given other figures
        earlier.unlink()
    wanted = ablation_figures([fit.labels for fit in outcomes])
    for name in PAPER_ABLATIONS.keys() & wanted:
        _density_rows(out / name, outcomes.where(**PAPER_ABLATIONS[name], seed=outcomes.levels("seed")[0]))
    _grid(out / "grid.png", outcomes.having("ordering"))
    _streams(out / "stream.png", outcomes.having("discount"))
    if "drift.png" in wanted:
        _drift(out / "drift.png", outcomes.having("population"))


def fertility(out: Path) -> None:
    """The countries of the largest clusters, calmest first."""
    series = pd.read_csv(out / "data.csv").pivot(index="time", columns="subject", values="y")
    members = pd.read_csv(out / "fit/subjects.csv").groupby("cluster")["subject"].agg(list)
    clusters = pd.read_csv(out / "clusters.csv").nlargest(SHOWN_CLUSTERS, "countries").sort_index()
    with figure(out / "series.png", len(clusters), sharex=True, sharey=True) as axes:
        for axis, row, colour in zip(axes, clusters.itertuples(), COLOURS, strict=False):
            axis.plot(series[members[row.cluster]], color=colour, linewidth=0.7, alpha=0.6)
            title = f"{row.countries} countries, steps of SD {row.sd_of_a_step:.2g}"
            axis.set(title=title, xlabel="year", ylabel="births per woman")


def calibration(outcomes: Outcomes, out: Path) -> None:
    table = coverage(outcomes)
    write_table(table, out / "coverage.csv", digits=4)
    rows, names = pd.factorize(table["model"] + ": " + table["quantity"].str.replace("_", " "))
    with figure(out / "coverage.png", size=(7, 3.4)) as (axis,):
        axis.axvspan(0.90, 0.99, color="#E4E4E4", label="90% to 99%")
        for recipe, part in table.groupby("recipe", sort=False):
            style = {"color": _colour(outcomes, recipe), "label": recipe_title(recipe), "clip_on": False}
            axis.errorbar(
                part["coverage"], rows[part.index], xerr=2 * part["standard_error"], fmt="o", **style
            )
        axis.set_yticks(range(len(names)), names)
        axis.set(xlim=(-0.02, 1), xlabel="share of 95% intervals that hold the truth, with 2 standard errors")
        axis.invert_yaxis()
        _legend(axis)


def summarise(experiment: str, outcomes: Outcomes, out: Path) -> None:
    """Write fits.csv and the figures."""
    write_table(outcomes.table(), out / "fits.csv", digits=6)
    drawers = (example1, example2, example3, example4, ablations, calibration)
    {draw.__name__: draw for draw in drawers}[experiment](outcomes, out)
