"""The planted patch beside its effect map."""

import shutil
from pathlib import Path

import numpy as np

from experiments.patch import CONTRAST, LEVEL, Maps, read_maps, true_map
from ovb._workflow import add_to_record, figure, read_simulation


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
