"""`ovb validate`."""

import inspect
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ovb.base._errors import InputError
from ovb.cli._common import option, progress_bar, tracked
from ovb.cli._fit import fit
from ovb.cli._reading import _pairs, over_config

_ONLY_FIT = ("resume", "maps", "check", "reference", "resamples")  # they concern a fit's own results


def _with_fit_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put the options of `ovb fit` in place of the command's `**flags`, but for those that it declares."""
    own = dict(inspect.signature(command).parameters)
    del own["flags"]
    others = inspect.signature(fit).parameters
    parameters = [*own.values(), *(others[name] for name in others if name not in (*own, *_ONLY_FIT))]
    keywords = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in parameters]
    command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _candidates(
    models: list[str], formulas: list[str], configs: list[Path], flags: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Each config file with its own model and each that was named, under each formula."""
    found: dict[str, dict[str, Any]] = {}
    stems = [path.stem for path in configs]
    for path in configs or [None]:  # type: ignore[list-item]
        settings = over_config(flags, path) if path else flags
        own = list(dict.fromkeys([*([str(settings["model"])] if settings.get("model") else []), *models]))
        if not own:
            raise InputError("--model is required, on the command line or in each config")
        file = [path.stem if stems.count(path.stem) == 1 else str(path)] if len(configs) > 1 else []
        designs: list[Any] = formulas or [settings.get("formula")]
        for model, formula in itertools.product(own, designs):
            parts = [*file, *[model] * (len(own) > 1 or not file), *[str(formula)] * (len(formulas) > 1)]
            found[", ".join(parts)] = settings | {"model": model, "formula": formula}
    return found


@_with_fit_options
def validate(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A manifest of images, or a long table.")],
    more: Annotated[list[str] | None, typer.Argument(metavar="MODEL", help="More models or configs.")] = None,
    model: Annotated[
        list[str] | None, option("regression, temporal, spatial or factor; repeat to compare.", "MODEL")
    ] = None,
    config: Annotated[
        list[Path] | None, option("YAML with a model's options; repeat to compare.", "FILE")
    ] = None,
    formula: Annotated[
        list[str] | None, option("The design of X; repeat to compare.", "F", "by model")
    ] = None,
    out: Annotated[Path | None, option("The folder for the table and the figure.", "DIR")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
    **flags: Any,
) -> None:
    """Hold out each subject's last visit, fit the rest, and score the forecasts of each model."""
    flags = {
        name: value for name, value in flags.items() if value is not False and value not in (None, [], ())
    }
    if "column" in flags:
        flags["columns"] = _pairs(flags.pop("column"))
    named = [*(model or ()), *(more or ())]
    files = [name for name in named if name.endswith((".yaml", ".yml"))]
    models = [part.strip() for name in named if name not in files for part in name.split(",")]
    configs = list(dict.fromkeys([*(config or ()), *map(Path, files)]))
    candidates = _candidates(models, formula or [], configs, flags)
    if out is None:
        raise InputError("--out is required")
    uri = next(filter(None, (settings.get("track") for settings in candidates.values())), None)
    for settings, name in itertools.product(candidates.values(), ("out", "track", *_ONLY_FIT)):
        settings.pop(name, None)

    from ovb.forecasts import _validate
    from ovb.forecasts._report import closing_summary, coverage_summary

    with tracked(out, uri):
        with progress_bar(quiet) as progress:
            found = _validate.validate(data, candidates, out, progress=progress)
        if not quiet:
            typer.echo(closing_summary(found.table))
            if detail := coverage_summary(found.coverage, found._best):
                typer.echo(f"\n{detail}")
            typer.echo(f"\nThe table is {out / _validate.TABLE}, and the figure {out / _validate.FIGURE}")
        for note in found.notes:
            typer.echo(f"warning: {note}", err=True)
