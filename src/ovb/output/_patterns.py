"""The folder patterns/, and the page's pictures of the patterns, the scores and the clusters."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.common_space._template import Template
from ovb.data.tables._writing import write_table
from ovb.output._drawing import draw_images
from ovb.output._sections import Section, rendered
from ovb.output._style import COLOURS, figure
from ovb.posterior._posterior import Posterior
from ovb.study._domain import ImageDomain

FOLDER = "patterns"
_DRAWN = 6  # patterns of each kind, or clusters
_FEWEST = 5  # members of a cluster that is drawn. A smaller one's extremes would leave the others pale.
_DOTS = 5000  # subjects in the figure of scores
_MEAN = "mean image"
_CHANGE = "image of change"


class _Image(NamedTuple):
    term: str
    group: str
    share: float  # a pattern's of the variance, or a cluster's of the subjects
    values: Array


def _images(template: Template, posterior: Posterior) -> list[_Image]:
    """The patterns, and then the mean image and the image of change of everyone and of each cluster."""
    patterns = template.patterns
    assert patterns is not None
    images = np.where(template.mean_image.subjects > 0, patterns.images, np.nan)
    found = [
        _Image(name, "all", float(share), image)
        for name, share, image in zip(patterns.names, patterns.shares, images, strict=True)
    ]
    means = np.array([cluster.beta_mean for cluster in posterior.clusters])
    weights = [cluster.weight for cluster in posterior.clusters]
    departures = means - np.average(means, axis=0, weights=weights)
    groups = ["all", *(f"cluster {number}" for number in range(len(means)))]
    for group, share, departure in zip(groups, [1.0, *weights], [0 * means[0], *departures], strict=True):
        both = zip((_MEAN, _CHANGE), template.images_of(departure), strict=True)
        found += [_Image(term, group, float(share), image) for term, image in both if image is not None]
    return found


def pattern_table(template: Template, posterior: Posterior) -> pd.DataFrame | None:
    """patterns/units.csv, where the patterns are of units."""
    if template.patterns is None or isinstance(template.space, ImageDomain):
        return None
    units = template.space.columns(np.arange(len(template.space)))
    parts = [
        pd.DataFrame(
            {"term": each.term, "group": each.group, **units, "estimate": each.values, "share": each.share}
        )
        for each in _images(template, posterior)
    ]
    return pd.concat(parts, ignore_index=True)


def _write_files(out: Path, template: Template, posterior: Posterior, images: list[_Image]) -> None:
    (out / FOLDER).mkdir()
    index = pd.DataFrame([each[:3] for each in images], columns=["term", "group", "share"])
    if isinstance(template.space, ImageDomain):
        stems = [each.term if each.group == "all" else f"{each.group} {each.term}" for each in images]
        index["estimate"] = [
            template.space.write(out / FOLDER, stem.replace(" ", "-"), each.values)
            for stem, each in zip(stems, images, strict=True)
        ]
    write_table(index, out / FOLDER / "index.csv")
    if (table := pattern_table(template, posterior)) is not None:
        write_table(table, out / FOLDER / "units.csv")


def _draw_scores(path: Path, posterior: Posterior, kinds: list[list[str]]) -> None:
    """The first two scores of each kind against each other. A lone one goes against the first coefficient."""
    names = posterior.coefficients
    pairs = [[*own, *(name for name in names if name not in own), own[0]][:2] for own in kinds]
    step = -(-len(posterior.subjects) // _DOTS)
    clusters = posterior.membership[::step].argmax(axis=1)
    with figure(path, len(pairs), size=(4.4, 3.8)) as axes:
        for panel, pair in zip(axes, pairs, strict=True):
            x, y = (posterior.beta_mean[::step, names.index(name)] for name in pair)
            for cluster in np.unique(clusters):
                colour = COLOURS[min(cluster, len(COLOURS) - 1)]
                chosen = clusters == cluster
                panel.scatter(x[chosen], y[chosen], 14, colour, alpha=0.7, lw=0, label=f"cluster {cluster}")
            panel.set(xlabel=pair[0], ylabel=pair[1])
            panel.locator_params(nbins=6)
        if len(posterior.clusters) > 1:
            handles, labels = axes[0].get_legend_handles_labels()
            axes[0].figure.legend(handles[: len(COLOURS)], labels, loc="outside upper center", ncols=4)


def write_patterns(out: Path, template: Template, posterior: Posterior) -> Section | None:
    """None where the fit has no patterns."""
    if template.patterns is None:
        return None
    images = _images(template, posterior)
    _write_files(out, template, posterior, images)
    figures = []
    kinds = []
    for kind in ("level", "change"):
        if own := [each for each in images if each.term.startswith(f"{kind} pattern")][:_DRAWN]:
            file = f"figures/patterns-of-{kind}.png"
            titled = {f"{each.term}: {each.share:.0%} of the variance": each.values for each in own}
            draw_images(out / file, template.space, titled, label="pattern", columns=3)
            figures.append((f"Patterns of {kind}", file, ""))
            kinds.append([each.term for each in own])

    file = "figures/pattern-scores.png"
    _draw_scores(out / file, posterior, kinds)
    remark = "Scores are often a continuum. Clusters are subtypes only where a dip separates them."
    figures.append(("The subjects' scores", file, remark))

    shown = min(sum(cluster.size >= _FEWEST for cluster in posterior.clusters), _DRAWN)
    for term, kind, label in (
        (_MEAN, "level", "y, less everyone's mean"),
        (_CHANGE, "change", "slope in time"),
    ):
        own = [each for each in images if each.term == term]
        if own and shown > 1:
            file = f"figures/clusters-{kind}.png"
            base = own[0].values if term == _MEAN else 0
            titled = {
                f"{each.group}: {each.share:.0%} of subjects": each.values - base
                for each in own[1 : 1 + shown]
            }
            draw_images(out / file, template.space, titled, label=label, columns=3)
            figures.append((f"Each cluster's image of {kind}", file, ""))
    html = rendered(out, "patterns.html", figures=figures)
    return Section(html, [*(file for _, file, _ in figures), f"{FOLDER}/index.csv"])
