"""Which source files a job depends on. As a rule's param, their hash reruns it after an edit."""

import hashlib
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from ovb._workflow import home

SAMPLER = ("ovb.inference.mcmc",)
# What writes a result: the package that has the figures' style, with its tables and pages, and their callers.
WRITER = (
    home("ovb._workflow.figure").rpartition(".")[0],
    home("ovb._workflow.write_result"),
    home("ovb._workflow.draw_validation"),
)

_IMPORT = re.compile(r"^\s*(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)
_FOR_TYPES = re.compile(r"^if TYPE_CHECKING:\n(?:(?: .*)?\n)+", re.MULTILINE)
_TEMPLATE = re.compile(r"""["']([\w-]+\.html)["']""")


@cache
def _package(name: str) -> Path | None:
    spec = find_spec(name) if name in ("ovb", "experiments") else None
    return Path(spec.origin).parent if spec and spec.origin else None


@cache
def _file(module: str) -> Path | None:
    top, *rest = module.split(".")
    if (root := _package(top)) is None:
        return None
    path = root.joinpath(*rest)
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


@cache
def _read(file: Path) -> tuple[list[str], bytes]:
    """The modules that a file may import, and a digest of it with the templates that it names."""
    text, imported = file.read_text(encoding="utf-8"), []
    for origin, names, plain in _IMPORT.findall(_FOR_TYPES.sub("", text)):
        imported += [origin or plain, *(home(f"{origin}.{name}") for name in re.findall(r"\w+", names))]
    templates = [file.with_name(name) for name in sorted(set(_TEMPLATE.findall(text)))]
    content = text.encode() + b"".join(path.read_bytes() for path in templates if path.is_file())
    return imported, hashlib.sha256(content).digest()


def modules_used(*modules: str, without: tuple[str, ...] = ()) -> dict[str, Path]:
    """These modules and all of the project's that they import, but none that starts with `without`.

    An entry point, such as `ovb._workflow.run_fit`, stands for the module that defines it.
    """
    modules = tuple(map(home, modules))
    if unknown := [module for module in modules if _file(module) is None]:
        raise ModuleNotFoundError(f"no module named {unknown[0]!r}")
    found, waiting = {}, list(modules)
    while waiting:
        module = waiting.pop()
        wanted = module in modules or not module.startswith(without)
        if wanted and module not in found and (file := _file(module)):
            found[module] = file
            waiting += _read(file)[0]
    return dict(sorted(found.items()))


def code_hash(*modules: str, without: tuple[str, ...] = SAMPLER) -> str:
    """Changes with the source of `modules_used`. Only jobs that sample depend on the sampler."""
    digests = (_read(file)[1] for file in modules_used(*modules, without=without).values())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


def fit_hash(*modules: str, without: tuple[str, ...] = (), samples: bool = False) -> str:
    """The `code_hash` of a job that fits. When only the writer changes, the rule `answer` writes again."""
    without = (*without, *WRITER, *(() if samples else SAMPLER))
    return code_hash(*modules, "ovb._workflow.write_record", without=without)
