"""The folder that `ovb predict` or `ovb validate` writes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ovb.base._errors import InputError
from ovb.output._record import read_record
from ovb.output._staging import exclusive, staged


def check_folder(out: Path, command: str, data: object, tables: tuple[str, ...]) -> None:
    """Refuse a folder in which the new files would replace a fit, another command's result, or DATA."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: exists and is not a folder")
    earlier = "ovb fit" if (out / "posterior.npz").exists() or (out / "unfinished").exists() else command
    with suppress(InputError):
        earlier = read_record(out).get("command", "ovb fit")
    if earlier != command:
        raise InputError(f"{out}: holds a result of `{earlier}`, which would be lost; choose another --out")
    if isinstance(data, Path) and data.resolve() in [out.resolve() / name for name in tables]:
        raise InputError(f"{data}: a result of that name would overwrite it; choose another --out")


@contextmanager
def writing(out: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files replace those in `out` once all are written."""
    out.mkdir(parents=True, exist_ok=True)
    with exclusive(out), staged(out) as stage:
        yield stage
