"""Parts of the page that only some fits have."""

from pathlib import Path
from typing import Any, NamedTuple

from ovb.output._html import write_html


class Section(NamedTuple):
    html: str
    files: list[str]  # for MLflow, relative to the result folder


def rendered(out: Path, template: str, **values: Any) -> str:
    """A template of this package as text. It finds its figures under the result folder `out`."""
    scratch = out / "section.html"
    write_html(scratch, Path(__file__).with_name(template), out=out, **values)
    html = scratch.read_text(encoding="utf-8")
    scratch.unlink()
    return html
