"""The workflow reaches the package through its entry points alone."""

import re
from pathlib import Path

from ovb import _workflow

ROOT = Path(__file__).parents[2]
FILES = [ROOT / "Snakefile", *(ROOT / "workflow").rglob("*.py"), *(ROOT / "workflow").rglob("*.smk")]


def found(pattern):
    return {
        (path.name, match)
        for path in FILES
        for match in re.findall(pattern, path.read_text(encoding="utf-8"))
    }


def test_no_other_private_module_is_named():
    assert not found(r"\bovb(?!\._workflow\b|\.knee\._steps\b)(?:\.\w+)*\._\w+")
    assert not found(r"from ovb[\w.]* import .*\b_\w+")


def test_no_private_attribute_is_used():
    assert not found(r"(?<!self)(?<!\bovb)(?<!ovb\.knee)\._[a-z]\w*")


def test_every_entry_point_exists_and_is_used():
    imports = found(r"from ovb\._workflow import (\([^)]*\)|[^#\n]*)")
    used = {name for _, names in imports for name in re.findall(r"\w+", names)}
    used |= {name for _, name in found(r'"ovb\._workflow\.(\w+)"')}
    assert used - {"home"} == set(_workflow.HOMES)
    assert all(getattr(_workflow, name) is not None for name in used)
