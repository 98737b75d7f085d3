"""What the commands share: the progress bar, logging to MLflow, and settings from a YAML file."""

from __future__ import annotations

import logging
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from ovb.base._errors import InputError

_COMPILING = "compiling the numerical code for this machine: up to 20 s, and it is kept for later runs"


def option(text: str, metavar: str | None = None, default: object = None) -> Any:
    """An option that stays None unless given, so that a config file can set it."""
    shown = "" if default is None else f"  [default: {default}]"
    return typer.Option(help=text + shown, metavar=metavar, show_default=False)


class _CompilingNotice(logging.Handler):
    """Says once that kernels are being compiled, since a bar then stands still."""

    said = False

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        if not self.said:
            self.said = True
            tqdm.write(_COMPILING, file=sys.stderr)


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Callable[[str, int, int | None], None]]:
    """Yield `report(stage, done, total)`. A log file gets a line now and then in place of a moving bar."""
    from tqdm import tqdm

    bars: dict[str, Any] = {}
    live = sys.stderr.isatty()

    def report(stage: str, done: int, total: int | None) -> None:
        if stage not in bars or done < bars[stage].n:
            close()
            pace = {} if live else {"mininterval": 30, "maxinterval": 60, "delay": 30}
            layout = None if total else "{desc} [{elapsed}]"
            bars[stage] = tqdm(
                desc=stage,
                total=total,
                initial=done,
                unit="",
                bar_format=layout,
                leave=False,
                disable=quiet,
                **pace,
            )
        bars[stage].update(done - bars[stage].n)

    def close() -> None:
        while bars:
            bars.popitem()[1].close()

    kernels = logging.getLogger("ovb.kernels")
    kernels.setLevel(logging.INFO)
    notice = logging.NullHandler() if quiet else _CompilingNotice()
    kernels.addHandler(notice)
    try:
        yield report
    finally:
        kernels.removeHandler(notice)
        close()


@contextmanager
def tracked(folder: Path, uri: object) -> Iterator[None]:
    """Check `uri`, if there is one, before the work, and log `folder` after it. A failed log only warns."""
    from ovb.tracking._mlflow import TrackingError, log_runs, redacted, sqlite_file

    if uri:
        sqlite_file(str(uri))
    yield
    if uri:
        try:
            log_runs([folder], str(uri))
        except TrackingError as error:
            later = shlex.join(["ovb", "track", str(folder), "--uri", redacted(str(uri))])
            typer.echo(
                f"warning: the result is saved, but not logged: {error}\nLog it later: {later}", err=True
            )


def read_config(path: Path) -> dict[str, Any]:
    """A YAML mapping, where a key may have - for _, as on the command line."""
    import yaml

    from ovb.data.tables._text import reading, text_opener

    labelled: list[Any] = []

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
            seen = set()
            for key, value in node.value:
                if key.value == "times" and isinstance(value, yaml.MappingNode):
                    labelled.append(value)
                if node in labelled:  # visit labels stay as written: ses-01, 010
                    key.tag = "tag:yaml.org,2002:str"
                if key.tag.endswith(":str"):
                    key.value = key.value if node in labelled else key.value.replace("-", "_")
                    if key.value in seen:
                        raise InputError(f"{path}, line {key.start_mark.line + 1}: {key.value} is set twice")
                    seen.add(key.value)
            return super().construct_mapping(node, deep)

    try:
        with reading(path), text_opener(path, None, [])() as handle:
            values = yaml.load(handle, Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{where}: not valid YAML: {getattr(error, 'problem', error)}") from None
    if not isinstance(values, dict | None):
        raise InputError(f"{path}: expected lines of the form 'option: value'")
    return {str(key): value for key, value in (values or {}).items()}
