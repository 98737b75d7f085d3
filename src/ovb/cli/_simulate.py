"""`ovb simulate`."""

import itertools
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ovb.cli._common import option, progress_bar, read_config


def simulate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="regression, temporal, spatial or factor.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for data.csv and its truth.")],
    subjects: Annotated[int | None, option("The number of subjects.", "N")] = None,
    visits: Annotated[int | None, option("Visits of each subject.", "T")] = None,
    grid: Annotated[str | None, option("The image's size, such as 64x64 or 32x32x8.", "XxY")] = None,
    noise_precision: Annotated[float | None, option("One over the noise variance.", "S")] = None,
    tau: Annotated[float | None, option("The field's precision.", "TAU", 1)] = None,
    rho: Annotated[
        float | None, option("Draw CAR fields with this rho, not independent voxels.", "R")
    ] = None,
    neighbours: Annotated[str | None, option("face or window:R.", "KIND", "face")] = None,
    decay: Annotated[float | None, option("A neighbour's weight is distance^-PHI.", "PHI", 2)] = None,
    factors: Annotated[int | None, option("Factors of the factor model.", "M", 2)] = None,
    clusters: Annotated[int | None, option("The number of clusters.", "N", 2)] = None,
    weights: Annotated[str | None, option("The clusters' weights.", "A,B", "equal")] = None,
    thetas: Annotated[str | None, option("The clusters' step precisions.", "A,B")] = None,
    draw_thetas: Annotated[bool, typer.Option("--draw-thetas", help="Draw them from Gamma laws.")] = False,
    beta_sd: Annotated[float | None, option("The spread of beta within a cluster.", "SD")] = None,
    beta_correlation: Annotated[float | None, option("Of any two coefficients.", "R", 0)] = None,
    trend: Annotated[bool, typer.Option("--trend", help="Coefficients of 1 + time.")] = False,
    atoms: Annotated[bool, typer.Option("--atoms", help="A cluster's subjects share one beta.")] = False,
    drift: Annotated[float | None, option("How far beta moves from first subject to last.", "D", 0)] = None,
    visit_sd: Annotated[float | None, option("The SD of a shift of each whole visit.", "SD", 0)] = None,
    noise_spread: Annotated[float | None, option("The SD over subjects of log noise SD.", "SD", 0)] = None,
    outliers: Annotated[float | None, option("The chance that a subject has a gross value.", "P", 0)] = None,
    outlier_size: Annotated[float | None, option("Its size, in SDs of the noise.", "SDS", 1000)] = None,
    subgroup: Annotated[float | None, option("The share that lies apart on a minor axis.", "P", 0)] = None,
    subgroup_distance: Annotated[float | None, option("How far, in SDs along it.", "SDS", 8)] = None,
    groups: Annotated[str | None, option("The shares of groups A, B and so on.", "A,B")] = None,
    group_shift: Annotated[
        str | None, option("From each group to the next: one number, or one for each coefficient.", "D")
    ] = None,
    group_weights: Annotated[str | None, option("The clusters' weights in each group.", "A,B/C,D")] = None,
    patch: Annotated[str | None, option("As --group-shift, but within a ball alone.", "D")] = None,
    subtypes: Annotated[int | None, option("Subtypes, each shifted in a region of its own.", "N")] = None,
    subtype_shift: Annotated[str | None, option("As --group-shift, within that region.", "D", -1)] = None,
    anatomy: Annotated[float | None, option("The SD of a smooth image that all share.", "SD", 0)] = None,
    masks: Annotated[
        str | None, option("none, shared, or ragged: one for each subject.", "KIND", "none")
    ] = None,
    missing: Annotated[float | None, option("The chance that a value is missing.", "P", 0)] = None,
    missing_visits: Annotated[float | None, option("The chance that a visit is missing.", "P", 0)] = None,
    order: Annotated[str | None, option("generated, or sorted by cluster.", "KIND", "generated")] = None,
    seed: Annotated[int | None, option("The same seed gives the same data.", "N", 0)] = None,
    config: Annotated[Path | None, option("YAML with any of these options, and beta_means.", "FILE")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only errors.")] = False,
) -> None:
    """Write a synthetic study with its truth. The defaults are the model's example at full size."""
    given = {name: value for name, value in locals().items() if value is not None and value is not False}
    for name in ("out", "config", "quiet"):
        given.pop(name, None)

    from ovb.simulation._files import write_simulation
    from ovb.simulation._settings import SimulationOptions
    from ovb.simulation._simulation import Simulation

    study = Simulation(SimulationOptions.parse((read_config(config) if config else {}) | given))
    done = itertools.count(1)
    with progress_bar(quiet) as progress:
        data = write_simulation(study, out, lambda: progress("simulating", next(done), len(study)))
    if not quiet:
        command = ["ovb", "fit", str(data), "--model", model, "--out", str(out / "fit")]
        command += ["--formula", "1 + time"] * study.options.trend
        command += ["--common-space"] * bool(study.options.patch or study.options.anatomy)
        command += ["--patterns", "auto"] * (study.options.subtypes > 1)
        for name in sorted({"neighbours", "decay", "factors"} & study.options.model_fields_set):
            command += [f"--{name}", str(getattr(study.options, name))]
        typer.echo(
            f"Wrote {len(study):,} synthetic subjects and their truth. To fit them:\n  {shlex.join(command)}"
        )
