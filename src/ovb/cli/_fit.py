"""`ovb fit`."""

import sys
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from ovb.base._errors import InputError
from ovb.cli._common import option, progress_bar, tracked
from ovb.cli._reading import over_config, reading_options

_LISTED_MAPS = 8


def _with_config(flags: dict[str, Any], config: Path) -> dict[str, Any]:
    """The merged settings, checked so that a fault in the file names the file."""
    from ovb.runs._run import parse_settings

    merged = over_config(flags, config)
    try:
        parse_settings({"model": "spatial"} | {key: value for key, value in merged.items() if key != "out"})
    except InputError as error:
        in_flags = any(str(error).startswith(f"option '{name}") for name in flags)
        raise InputError(str(error) if in_flags else f"{config}: {error}") from None
    return merged


def _laid_out(read: Mapping[str, str]) -> str:
    indent = " " * (max(map(len, read)) + 2)
    lines = (
        textwrap.fill(
            heading.ljust(len(indent)) + text, 100, subsequent_indent=indent, break_on_hyphens=False
        )
        for heading, text in read.items()
    )
    return "\n".join(lines)


@reading_options()
def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A manifest of images, or a long table.")],
    model: Annotated[str | None, option("regression, temporal, spatial or factor.", "MODEL")] = None,
    out: Annotated[Path | None, option("The folder for the results.", "DIR")] = None,
    *,
    reading: dict[str, Any],
    reference: Annotated[
        str | None, option("The group that the others are compared with.", "GROUP", "the first")
    ] = None,
    plain: Annotated[
        bool, typer.Option("--plain", help="The paper's model: one noise level and no visit effects.")
    ] = False,
    common_space: Annotated[
        bool, typer.Option("--common-space", help="A location is the same place in all: map the effects.")
    ] = False,
    resamples: Annotated[int | None, option("For the maps' family-wise p-values.", "N", 1000)] = None,
    tfce: Annotated[
        bool, typer.Option("--tfce", help="Give the maps p-values by threshold-free cluster enhancement.")
    ] = False,
    map_terms: Annotated[str | None, option("Make maps only for these terms.", "A,B", "all")] = None,
    patterns: Annotated[
        str | None, option("Learn up to N patterns of level and N of change.", "N|auto")
    ] = None,
    contrast: Annotated[
        list[str] | None, option("One more effect, such as 'time@C - time@B'; repeat for more.", "EXPRESSION")
    ] = None,
    outliers: Annotated[
        str | None, option("keep names suspect values and sets none aside.", "auto|keep", "auto")
    ] = None,
    method: Annotated[str | None, option("online, batch or mcmc.", "NAME", "online")] = None,
    family: Annotated[str | None, option("structured or mean-field.", "NAME", "structured")] = None,
    mixing: Annotated[str | None, option("gaussian or atoms.", "NAME", "gaussian")] = None,
    discount: Annotated[
        str | None, option("none, 1/l, (TAU+l)^-KAPPA or a constant in [0, 1).", "H", "none")
    ] = None,
    shuffle: Annotated[int | None, option("Read the subjects in a random order.", "SEED")] = None,
    factors: Annotated[int | None, option("Factors of the factor model.", "M", 2)] = None,
    config: Annotated[Path | None, option("YAML with any options, priors and tolerances.", "FILE")] = None,
    seed: Annotated[int | None, option("The same seed gives the same numbers.", "N", 0)] = None,
    threads: Annotated[int | None, option("Threads to use.", "N", "all cores allowed")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Bring the fit in DIR up to date with DATA.")
    ] = False,
    maps: Annotated[bool, typer.Option("--maps", help="Also write each subject's fields and walks.")] = False,
    track: Annotated[
        str | None, option("Log the run to MLflow: sqlite:///FILE.db or a server.", "URI")
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Show what was read, and stop.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Fit a model to a study, and write its results and a report to DIR."""
    given: dict[str, Any] = locals() | reading
    settings = {
        name: value for name, value in given.items() if value not in (None, []) and value is not False
    }
    for name in ("data", "reading", "config", "check", "quiet"):
        settings.pop(name, None)
    settings = _with_config(settings, config) if config else settings
    for name in ("model",) if check else ("model", "out"):
        if settings.get(name) is None:
            raise InputError(f"--{name} is required, on the command line or in the config")
    folder = settings.pop("out", None)

    from tqdm import tqdm

    from ovb.output._page import closing_summary
    from ovb.output._wording import aligned
    from ovb.runs._run import check_study, run_fit

    warned: set[str] = set()

    def warn(warnings: Sequence[str]) -> None:
        for warning in warnings:
            if warning not in warned:
                typer.echo(f"warning: {warning}", err=True)
            warned.add(warning)

    def announce(read: Mapping[str, str], warnings: Sequence[str]) -> None:
        with tqdm.external_write_mode() if sys.stderr.isatty() else nullcontext():
            if not quiet:
                typer.echo(_laid_out(read) + "\n" * (not check))
            warn(warnings)

    if check:
        check_study(data, settings, announce, folder)
        return
    with tracked(folder, settings.get("track")):
        with progress_bar(quiet) as progress:
            result = run_fit(data, folder, settings, progress=progress, announce=announce, config=config)
        if not quiet:
            typer.echo(closing_summary(result.posterior, result.record["seconds"]))
            if result.effect_maps and result.effect_maps.overview[1:]:
                typer.echo("\n" + aligned(result.effect_maps.overview[: 1 + _LISTED_MAPS]))
            typer.echo(f"\nResults are in {folder}; open {folder / 'report.html'}")
        warn(result.posterior.warnings)
