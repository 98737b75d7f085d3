"""The folder that `ovb predict` or `ovb validate` writes."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ovb.base._errors import InputError
from ovb.base._inputs import refuse_overwriting
from ovb.output._record import read_record
from ovb.output._staging import exclusive, staged


def check_folder(out: Path, command: str, inputs: Collection[Path], tables: tuple[str, ...]) -> None:
    """Refuse a folder in which the new files would replace a fit, another command's result, or an input."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: exists and is not a folder")
    earlier = "ovb fit" if (out / "posterior.npz").exists() or (out / "unfinished").exists() else command
    with suppress(InputError):
        earlier = read_record(out).get("command", "ovb fit")
    if earlier != command:
        raise InputError(f"{out}: holds a result of `{earlier}`, which would be lost; choose another --out")
    refuse_overwriting(inputs, (out / name for name in tables))


@contextmanager
def writing(out: Path, inputs: Collection[Path]) -> Iterator[Path]:
    """Yield an empty folder, whose files replace those in `out` once all are written."""
    with exclusive(out), staged(out, inputs) as stage:
        yield stage
