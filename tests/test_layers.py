"""Imports run one way, as docs/layout.md lists the parts, and never in a circle."""

import ast
import graphlib
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src"
LAYERS = [
    "base",
    "kernels",
    "study",
    "data",
    "fields",
    "models",
    "population",
    "posterior",
    "mixture",
    "inference",
    "paper",
    "_methods",
    "common_space",
    "storage",
    "output",
    "_reading",
    "_estimator",
    "runs",
    "forecasts",
    "simulation",
    "tracking",
    "knee",
    "_workflow",
    "cli",
    "__main__",
]
STATISTICS = set(LAYERS[4:13])
NOT_FOR_STATISTICS = {"matplotlib", "mlflow", "nibabel", "snakemake", "openpyxl", "pyreadstat"}


def imports():
    """What each module imports, inside functions and for annotations too."""
    paths = {".".join(path.relative_to(SOURCE).with_suffix("").parts): path for path in SOURCE.rglob("*.py")}
    found = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                whole = [f"{node.module}.{alias.name}" for alias in node.names]
                names |= {name if name in paths else node.module for name in whole}
        found[module.removesuffix(".__init__")] = names
    del found["ovb"]  # it only names the public classes, which load on first use
    return found


def part(module):
    return module.split(".")[1]


def test_no_import_runs_back_up():
    back = [
        (module, name)
        for module, names in imports().items()
        for name in names
        if name.startswith("ovb.") and LAYERS.index(part(name)) > LAYERS.index(part(module))
    ]
    assert not back


def test_no_import_runs_in_a_circle():
    assert list(graphlib.TopologicalSorter(imports()).static_order())


def test_the_statistics_know_no_file_format_and_no_plotting():
    for module, names in imports().items():
        if part(module) in STATISTICS:
            assert not {name.split(".")[0] for name in names} & NOT_FOR_STATISTICS, module
            assert not any(name.startswith("ovb.data") for name in names), module
