"""The table of `ovb validate`, as a figure and in words."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb.forecasts._coverage import Tally
from ovb.forecasts._scores import half_width
from ovb.output._drawing import Picture, colour_limit, fill, filled_size
from ovb.output._style import COLOURS, GREY, canvas, figure, plain
from ovb.output._wording import CONSOLE_WIDTH, aligned, counted, with_error

_LEVEL_INCHES = 3.0
_LEAST_LIMIT = 20  # points of coverage at the colour scale's end, so that chance stays pale
_PANELS = {
    "rmse": "error (RMS)\nless is better",
    "coverage": "coverage of 95% intervals\n95% is right",
    "log_score_difference": "log score, less the best model's\nmore is better",
}


def _units(table: pd.DataFrame) -> str:
    count = table["independent_units"][0]
    return "subjects" if count == table["subjects"][0] else f"their {count:,} nests"


def draw_validation(path: Path, table: pd.DataFrame) -> None:
    lines, models = np.arange(len(table)), table["log_score"].notna()
    size = (3.1 + 0.025 * min(table["model"].str.len().max(), 40), 1.3 + 0.3 * len(table))
    with figure(path, len(_PANELS), size=size, sharey=True) as axes:
        for panel, (score, title) in zip(axes, _PANELS.items(), strict=True):
            half = half_width(table[f"{score}_se"], table["independent_units"])
            for chosen, colour in ((models, COLOURS[0]), (~models, GREY)):
                panel.errorbar(
                    table[score][chosen], lines[chosen], None, half[chosen], "o", color=colour, ms=5
                )
            panel.set_title(title)
            panel.locator_params(axis="x", nbins=5)
            panel.tick_params(axis="y", length=0)
        axes[0].set_yticks(lines, [plain(name) for name in table["model"]])
        axes[0].set_ylim(len(table) - 0.4, -0.6)
        axes[1].xaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        for panel, mark in zip(axes[1:], (0.95, 0), strict=True):
            panel.axvline(mark, color=GREY, linewidth=1, linestyle="--", zorder=0)
        axes[0].figure.supxlabel(
            f"Last visits of {table['subjects'][0]:,} subjects. Bars are 95% intervals over {_units(table)}.",
            color="#555555",
            fontsize=9,
        )


def draw_coverage(path: Path, coverage: pd.DataFrame, best: Tally) -> None:
    """Every model's coverage by level, above the best model's by location."""
    levels = coverage[coverage["by"] == "level"]
    bands = sorted(set(levels["where"]), key=_band_order)
    models = list(dict.fromkeys(levels["model"]))[: len(COLOURS)]
    width, height = filled_size(best.domain, 1) if best.domain else (0, 0)
    with canvas(path, (max(width, 6.5), _LEVEL_INCHES + height)) as whole:
        hosts = whole.subfigures(2, 1, height_ratios=(_LEVEL_INCHES, height)) if best.domain else [whole]
        panel = hosts[0].subplots()
        for number, name in enumerate(models):
            own = levels[levels["model"] == name]
            x = own["where"].map(bands.index) + 0.5 * ((number + 0.5) / len(models) - 0.5)
            half = 1.96 * own["coverage_se"]
            bars = 100 * np.array([np.minimum(half, own["coverage"]), np.minimum(half, 1 - own["coverage"])])
            panel.errorbar(x, 100 * own["coverage"], bars, fmt="o", ms=4, label=plain(name))
        panel.axhline(95, color=GREY, linewidth=1, linestyle="--", zorder=0)
        panel.set_xticks(range(len(bands)), bands)
        panel.set(xlabel="forecast value", ylabel="coverage (%)", title="Coverage of 95% intervals, by level")
        panel.legend()
        if best.domain:
            title = f"By location: {plain(models[0])}"
            picture = Picture(title, 100 * best.by_location - 95, "coverage less 95%")
            fill(hosts[1], best.domain, [picture], limit=max(colour_limit([picture]), _LEAST_LIMIT))


def _band_order(name: str) -> float:
    """A band's lower edge."""
    first, *rest = name.split()
    return -np.inf if first in ("under", "all") else float(rest[0] if first == "from" else first)


def coverage_summary(coverage: pd.DataFrame, best: Tally) -> str:
    """The best model's coverage by level, and its locations whose intervals are clearly too narrow."""
    name = coverage["model"][0]
    own = coverage[(coverage["model"] == name) & (coverage["by"] == "level")]
    parts = []
    if len(own) > 1:
        rows = [
            ["forecast value", *own["where"]],
            ["coverage", *(f"{share:.1%}" for share in own["coverage"])],
            ["values", *(f"{count:,}" for count in own["values"])],
        ]
        parts.append(f"Coverage of {name!r} by level:\n\n{aligned(rows)}")
    if domain := best.domain:
        low, high = np.nanquantile(best.by_location, [0.05, 0.95])
        text = f"Nine in ten {domain.noun} have a coverage of {low:.0%} to {high:.0%}. "
        if len(narrow := best.too_narrow()):
            worst = f"{domain.named(narrow[0])} ({best.by_location[narrow[0]]:.0%})"
            text += f"At {len(narrow):,} it is too low for chance, most clearly at {worst}."
        else:
            text += "None is too low for chance."
        parts.append(textwrap.fill(text, CONSOLE_WIDTH))
    return "\n\n".join(parts)


def _cells(row: Any) -> list[str]:
    error = with_error(row.rmse, row.rmse_se)
    if np.isnan(row.log_score):
        return [row.model, "", error, "", "", row.verdict]
    coverage = f"{row.coverage:.1%} ({100 * row.coverage_se:.1f})"
    name = row.model.removesuffix(f", {row.formula}")  # which has its own column
    return [name, row.formula, error, coverage, with_error(row.log_score, row.log_score_se), row.verdict]


def _conclusion(table: pd.DataFrame) -> str:
    models, best = table[table["log_score"].notna()], table.iloc[0]
    baseline = table.loc[table["rmse"][table["log_score"].isna()].idxmin()]
    sentences = []
    if tied := models["model"][models["verdict"] == "tied"].tolist():
        sentences.append(
            f"The best log score is that of {best.model!r}, but these subjects cannot tell it from "
            f"{' or '.join(map(repr, tied))}."
        )
    elif len(models) > 1:
        sentences.append(f"The best log score is that of {best.model!r}, and the others are clearly worse.")
    if baseline.rmse > 0:
        share = best.rmse / baseline.rmse - 1
        sentences.append(
            f"The error of {best.model!r} is {abs(share):.1%} {'above' if share > 0 else 'below'} that of "
            f"the better baseline ({baseline.model}){', which may be chance' * (baseline.verdict == 'tied')}."
        )
    if (
        abs(best.coverage - 0.95) > max(half_width(best.coverage_se, best.independent_units), 0.03)
        and best.coverage < 1
    ):
        width = "narrow" if best.coverage < 0.95 else "wide"
        sentences.append(f"Its 95% intervals cover {best.coverage:.0%}, so they are too {width}.")
    return " ".join(sentences)


def closing_summary(table: pd.DataFrame) -> str:
    head = ["model", "formula", "error (SE)", "coverage (SE)", "log score (SE)", "against the best"]
    held = f"{counted(table['subjects'][0], 'subject')}, {counted(table['values'][0], 'value')}"
    held += f" (standard errors over {_units(table)})" * (_units(table) != "subjects")
    rows = aligned([head, *map(_cells, table.itertuples())])
    return (
        f"Forecasts of the last visit: {held}\n\n{rows}\n\n{textwrap.fill(_conclusion(table), CONSOLE_WIDTH)}"
    )
