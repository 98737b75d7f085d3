"""The `ovb` command. Its modules import the numerical libraries only when a command runs."""

import atexit
import ctypes
import errno
import gc
import sys
from typing import Annotated, NoReturn

import typer

import ovb
from ovb.base._errors import InputError
from ovb.cli._contrast import contrast
from ovb.cli._fit import fit
from ovb.cli._manifest import manifest
from ovb.cli._memory import out_of_memory
from ovb.cli._predict import predict
from ovb.cli._repeats import Command
from ovb.cli._segment import segment
from ovb.cli._simulate import simulate
from ovb.cli._track import track
from ovb.cli._validate import validate

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (fit, contrast, predict, validate, manifest, simulate, segment, track):
    # A contrast may begin with a minus sign.
    app.command(cls=Command, context_settings={"ignore_unknown_options": command is contrast})(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"ovb {ovb.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Online variational Bayes for many subjects with images or series correlated in space and time."""


def _stop(status: int, message: object) -> NoReturn:
    typer.echo(f"error: {message}", err=True)
    sys.exit(status)


def _keep_freed_memory() -> None:
    """glibc would hand each large temporary back to the system, and fault its pages in again for the next."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 for bad input or options, and 1 where the machine or the fit failed."""
    # The libraries' many objects live to the end, and searching them for garbage slows a small fit.
    gc.set_threshold(2000, 20, 1000)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    try:
        app(arguments, prog_name="ovb")
    except InputError as error:
        _stop(2, error)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            advice = "Any earlier result is intact. Make room and run again; a fit goes on with --resume"
            _stop(1, f"the disk is full ({where}{error.strerror}). {advice}")
        unusable = isinstance(
            error, PermissionError | FileExistsError | NotADirectoryError | IsADirectoryError
        )
        unusable |= error.errno in (errno.EROFS, errno.ENOENT, errno.ENAMETOOLONG)
        _stop(2 if unusable else 1, f"{where}{error.strerror or error}")
    except MemoryError as error:
        _stop(1, out_of_memory(error))
    except ArithmeticError as error:
        _stop(1, error)
