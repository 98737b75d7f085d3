"""Whether a default fit finds the subgroup planted in synthetic knee cohorts, from DICOM files on."""

import tempfile
from pathlib import Path

import numpy as np
import yaml
from parts import Rows, main
from scipy.signal import find_peaks
from sklearn.metrics import adjusted_rand_score

from ovb import OnlineVB, read_study
from ovb.knee import _steps as steps

CONFIG = Path(__file__).parents[1] / "config/config.yaml"


def make_cohort(options: dict, folder: Path) -> Path:
    """The workflow's steps, in one process."""
    sources = {name: str(folder / name) for name in ("images", "clinical")}
    knee, selection, batch = steps.KneeSettings.parse(options), folder / "selection.json", folder / "scans/0"
    steps.synthesize_tables(options, folder / "clinical")
    steps.synthesize_images(options, folder / "images/package", 0, 1)
    steps.select(knee.blocks("cohort", "masks", "seeds") | sources, selection)
    steps.preprocess(
        knee.preprocessing.model_dump(), selection, batch, batch=0, batches=1, code="", threads=1
    )
    steps.check(options, selection, [batch], folder)
    return folder / "manifest.csv"


def modes(fit: OnlineVB, coefficient: int) -> int:
    values = fit.posterior_.beta_mean[:, coefficient]
    density = fit.predictive_density(coefficient, np.linspace(values.min(), values.max(), 400), steps.OA)
    return len(find_peaks(density, prominence=0.05 * density.max())[0])


def cohort(seed: int, **synthetic: float) -> Rows:
    options = yaml.safe_load(CONFIG.read_text())["knee"]
    options["synthetic"] |= {"seed": seed, **synthetic}
    with tempfile.TemporaryDirectory() as folder:
        study = read_study(make_cohort(options, Path(folder)), "spatial", formula=steps.FORMULA)
        fit = OnlineVB("spatial", threads=1).fit(study)
    posterior, planted = fit.posterior_, steps.planted_subgroup(options)
    labels = posterior.membership.argmax(axis=1)
    yield {
        "knees": len(labels),
        "cluster sizes": [round(cluster.size) for cluster in posterior.clusters],
        "adjusted Rand index": adjusted_rand_score([name in planted for name in posterior.subjects], labels),
        "two modes": [name for j, name in enumerate(posterior.coefficients) if modes(fit, j) > 1],
    }


def first() -> Rows:
    """The workflow's synthetic cohort"""
    return cohort(0)


def second() -> Rows:
    """A second synthetic cohort"""
    return cohort(1)


def third() -> Rows:
    """A third synthetic cohort"""
    return cohort(2)


def unaffected() -> Rows:
    """A synthetic cohort with no effect planted"""
    return cohort(3, effect=0)


if __name__ == "__main__":
    main(__doc__, first, second, third, unaffected)
