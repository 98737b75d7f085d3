"""The planted patch beside its effect map, and the planted subtypes beside the clusters' images."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap

from experiments.patch import CONTRAST, LEVEL, Maps, read_maps, true_map
from ovb._workflow import COLOURS, add_to_record, figure, read_simulation


def draw(path: Path, maps: Maps, truth: np.ndarray, depth: int, term: str) -> None:
    """One slice, with x to the right and y upwards."""
    estimate, true = maps["estimate"][..., depth].T, truth[..., depth].T
    seen = np.isfinite(estimate)
    panels = {
        "planted (synthetic)": true,
        "estimate": estimate,
        "false discovery rate 5%": estimate * (maps["p_fdr"][..., depth].T <= LEVEL),
        "family-wise error 5%": estimate * (maps["p_fwe"][..., depth].T <= LEVEL),
    }
    reach = max(np.abs(true).max(), np.abs(estimate[seen]).max(initial=0))
    style = {"origin": "lower", "cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    with figure(path, len(panels), columns=4, size=(2.7, 2.7)) as axes:
        for axis, (title, image) in zip(axes, panels.items(), strict=True):
            shown = axis.imshow(np.where(seen, image, np.nan), **style)
            axis.set(title=title, xticks=[], yticks=[], facecolor="#BBBBBB")
        axes[0].figure.colorbar(shown, ax=axes, label=f"{term}, {CONTRAST}", shrink=0.85)


def run(images: Path, fit: Path, out: Path) -> None:
    """Draw the coefficient with the largest patch, to `out` and among the fit's figures."""
    study = read_simulation(images)
    truths = {term: true_map(study, j) for j, term in enumerate(study.coefficients)}
    term = max(truths, key=lambda term: np.ptp(truths[term]))
    draw(out, read_maps(fit, term), truths[term], (*study.patch.centre, 0, 0)[2], term)
    shutil.copyfile(out, fit / "figures/patch.png")
    add_to_record(fit, figures=["figures/patch.png"])


def draw_subtypes(images: Path, fit: Path, out: Path) -> None:
    """The middle slice of the planted regions, and of each cluster's image."""
    study = read_simulation(images)
    mask = study.draw(0).mask
    planted = np.full(mask.shape, np.nan)
    planted[mask] = np.where(study.regions.any(axis=0), study.regions.argmax(axis=0), study.options.subtypes)
    planted = planted.T.reshape((*study.options.grid, 1, 1)[:3])
    term, found = _cluster_images(fit)
    reach = max((np.nanmax(np.abs(image)) for image in found.values()), default=1) or 1
    middle = planted.shape[2] // 2
    with figure(out, 1 + len(found), columns=5, size=(2.7, 2.7)) as axes:
        colours = ListedColormap([*COLOURS[: study.options.subtypes], "white"])
        axes[0].imshow(planted[..., middle].T, colours, vmin=0, vmax=study.options.subtypes, origin="lower")
        axes[0].set_title("planted regions (synthetic)")
        for axis, (title, image) in zip(axes[1:], found.items(), strict=True):
            shown = axis.imshow(image[..., middle].T, "RdBu_r", vmin=-reach, vmax=reach, origin="lower")
            axis.set_title(title)
        for axis in axes:
            axis.set(xticks=[], yticks=[], facecolor="#BBBBBB")
        if found:
            axes[0].figure.colorbar(shown, ax=axes, label=term, shrink=0.85)


def _cluster_images(fit: Path) -> tuple[str, dict[str, np.ndarray]]:
    """Those of change if the fit has patterns of change, and else the mean images; none without patterns."""
    if not (fit / "patterns").exists():
        return "", {}
    index = pd.read_csv(fit / "patterns/index.csv")
    term = "image of change" if index["term"].str.startswith("change pattern").any() else "mean image"
    rows = index[(index["term"] == term) & (index["group"] != "all")].head(len(COLOURS))
    return term, {
        row.group: nibabel.load(fit / "patterns" / row.estimate).get_fdata() for row in rows.itertuples()
    }
