"""The steps of the knee study, as the workflow calls them: files and plain settings in, files out.

A step imports its code when it runs, so that reading the Snakefile loads no imaging library.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ovb.knee._records import COMPARTMENTS, NO_OA, OA, fitted_compartments
from ovb.knee._settings import FORMULA, PAPER_VISITS, KneeSettings, PreprocessSettings

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "COMPARTMENTS",
    "FORMULA",
    "NO_OA",
    "OA",
    "PAPER_VISITS",
    "SOURCES",
    "KneeSettings",
    "check",
    "draw_predictive",
    "fitted_compartments",
    "input_digest",
    "planted_subgroup",
    "preprocess",
    "select",
    "synthesize_images",
    "synthesize_tables",
    "table1",
]

# The module that does each step's work. An edit to it, or to what it imports, repeats that step alone.
SOURCES = {
    "synthesize": "ovb.knee.phantom._download",
    "select": "ovb.knee._cohort",
    "preprocess": "ovb.knee._preprocess",
    "check": "ovb.knee._collect",
    "table1": "ovb.knee._table1",
    "figure": "ovb.knee._figure",
}


def input_digest(settings: KneeSettings) -> str:
    """Changes whenever one of the user's input files does."""
    from ovb.knee._fingerprint import fingerprint

    return fingerprint(settings)


def synthesize_tables(options: dict[str, Any], out: Path) -> None:
    """Write the synthetic cohort's clinical tables."""
    from ovb.knee.phantom._people import draw_people, write_clinical

    settings = KneeSettings.parse(options)
    visits = settings.cohort.visits or PAPER_VISITS
    write_clinical(draw_people(settings.synthetic, visits, settings.cohort.side), visits, out)


def synthesize_images(options: dict[str, Any], out: Path, package: int, packages: int) -> None:
    """Write one share of the synthetic cohort's scans. Odd packages have the archive's layout."""
    from ovb.knee.phantom._download import write_package
    from ovb.knee.phantom._people import draw_people

    settings = KneeSettings.parse(options)
    visits = settings.cohort.visits or PAPER_VISITS
    people = draw_people(settings.synthetic, visits, settings.cohort.side)
    write_package(people[package::packages], visits, settings.synthetic, out, archive=package % 2 == 1)


def planted_subgroup(options: dict[str, Any]) -> set[str]:
    """The synthetic cohort's subjects whose signal is raised, for scoring a fit."""
    from ovb.knee.phantom._people import draw_people

    settings = KneeSettings.parse(options)
    people = draw_people(settings.synthetic, settings.cohort.visits or PAPER_VISITS, settings.cohort.side)
    return {person.name for person in people if person.affected and settings.synthetic.effect}


def select(options: dict[str, Any], out: Path) -> None:
    """Choose the cohort from headers and tables."""
    from ovb.knee._cohort import select_cohort

    select_cohort(KneeSettings.parse(options)).save(out)


def preprocess(
    options: dict[str, Any], selection: Path, out: Path, *, batch: int, batches: int, code: str, threads: int
) -> None:
    """Segment and register one share of the subjects. `code` is a digest of the source that does it.

    Their files go to `subjects/` beside `out`, which outlives the job, and are made only if out of date.
    """
    import SimpleITK as sitk

    from ovb.knee._preprocess import preprocess_batch
    from ovb.knee._records import Selection

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
    settings = PreprocessSettings.parse(options)
    preprocess_batch(Selection.load(selection), settings, out, batch, batches, store="../subjects", code=code)


def check(options: dict[str, Any], selection: Path, batches: Iterable[Path], out: Path) -> dict[str, Any]:
    """Judge the processed scans, and write the manifest and the account of everyone else."""
    from ovb.knee._collect import collect
    from ovb.knee._records import Selection

    return collect(Selection.load(selection), batches, KneeSettings.parse(options), out)


def draw_predictive(predictive: Path, path: Path, *, title: str, scale: float, plates: bool = False) -> None:
    """Draw each group's densities from the predictive.csv of a fit of `FORMULA`."""
    from ovb.knee._figure import draw_predictive

    draw_predictive(predictive, path, title=title, scale=scale, plates=plates)


def table1(medians: Path, out: Path, *, synthetic: bool) -> pd.DataFrame:
    """Compare the groups' medians."""
    from ovb.knee._table1 import write_table1

    return write_table1(medians, out, synthetic=synthetic)
