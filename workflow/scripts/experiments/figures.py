"""The figures of each experiment, from its outcomes. Their file names are in the rule files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from experiments.densities import draw_rows
from experiments.outcomes import Outcome, Outcomes
from experiments.tables import coverage, recipe_title
from ovb._workflow import COLOURS, GREY, TRUTH, figure, write_table

BETAS = {"own": "a beta for each subject", "shared": "two shared betas"}


def _colour(outcomes: Outcomes, recipe: str) -> str:
    known = list(dict.fromkeys(["default", "paper", "printed", *outcomes.levels("recipe")]))
    return COLOURS[known.index(recipe) % len(COLOURS)]


def _density_rows(path: Path, fits: Outcomes) -> None:
    rows = [
        (
            f"{recipe_title(fit.labels['recipe'])}, {fit.size}",
            fit.law("truth"),
            {"online VB": (fit.law(), {"color": _colour(fits, fit.labels["recipe"])})},
        )
        for fit in fits
    ]
    draw_rows(path, rows)


def _legend(axis: Any) -> None:
    handles, labels = axis.get_legend_handles_labels()
    axis.figure.legend(handles, labels, loc="outside upper center", ncols=len(labels))


def example1(outcomes: Outcomes, out: Path) -> None:
    with figure(out / "weights.png", len(outcomes), sharey=True) as axes:
        for axis, fit in zip(axes, outcomes, strict=True):
            recipe, places = fit.labels["recipe"], np.arange(len(fit.weights)) + 1
            axis.bar(places, fit.weights, color=_colour(outcomes, recipe))
            for weight in set(fit.law("truth").weights):
                axis.axhline(weight, **TRUTH)
            axis.set(title=f"{recipe_title(recipe)}, {fit.size}", xlabel="cluster", ylim=(0, 1.05))
            axis.set(xlim=(0, max(20, len(places)) + 1), xticks=[1, 5, 10, 15, 20])
        axes[0].set_ylabel("weight (dashed: truth)")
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
                laws[f"MCMC ({mcmc['seconds']:.3g} s)"] = mcmc.law(), {"color": "#BBBBBB", "linewidth": 4}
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


def _strip(axis: Any, fits: Outcomes, metric: str, discounts: list[Any], orderings: list[str]) -> None:
    """A dot for each seed, by discount and ordering."""
    for place, ordering in enumerate(orderings or [None]):
        chosen = fits.where(ordering=ordering) if ordering else fits
        shift = 0.6 * ((place + 0.5) / max(len(orderings), 1) - 0.5)
        x = [discounts.index(fit.labels["discount"]) + shift for fit in chosen]
        style = {"marker": "osD^vP"[place % 6], "color": COLOURS[(place + 3) % 8] if ordering else GREY}
        axis.plot(x, chosen.metric(metric), linestyle="", alpha=0.85, label=ordering, clip_on=False, **style)
    axis.set_xticks(range(len(discounts)), map(str, discounts))
    axis.set(xlabel="discount", xlim=(-0.5, len(discounts) - 0.5), ylim=(0, None))


def ablations(outcomes: Outcomes, out: Path) -> None:
    papers = {
        "shuffled-discounted": ("shuffled", "1/l"),
        "generated-undiscounted": ("generated", "none"),
        "shuffled-undiscounted": ("shuffled", "none"),
    }
    for name, (ordering, discount) in papers.items():
        _density_rows(out / f"{name}.png", outcomes.where(ordering=ordering, discount=discount, seed=0))
    recipes, discounts, orderings = map(outcomes.levels, ("recipe", "discount", "ordering"))
    panels = {
        "tv_truth": "total variation from the truth",
        "tv_batch": "total variation from the batch fit",
        "main_clusters": "clusters of more than 2%",
    }
    with figure(out / "grid.png", 3 * len(recipes)) as axes:
        for row, recipe in enumerate(recipes):
            fits = outcomes.where(recipe=recipe).having("ordering")
            for axis, (metric, label) in zip(axes[3 * row :], panels.items(), strict=False):
                _strip(axis, fits, metric, discounts, orderings)
                axis.set(title=f"{recipe_title(recipe)}:\n{label}", ylim=(0, 1.1 * fits.metric(metric).max()))
            axes[3 * row + 2].yaxis.get_major_locator().set_params(integer=True)
        _legend(axes[0])
    drifting = outcomes.where(population="drifting")
    with figure(out / "drift.png", len(recipes), size=(4, 2.8), sharey=True) as axes:
        for axis, recipe in zip(axes, recipes, strict=True):
            _strip(axis, drifting.where(recipe=recipe), "tv_truth", discounts, [])
            axis.set(title=recipe_title(recipe), ylim=(0, 1))
        axes[0].set_ylabel("total variation from\nthe population at the end")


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
