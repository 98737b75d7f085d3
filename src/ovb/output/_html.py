"""The one set-up of every page. A template extends "base.html", and fills title, style and body."""

import base64
import mimetypes
from pathlib import Path
from typing import Any

from ovb.base._atomic import atomic_path


def data_uri(picture: Path) -> str:
    """The picture as the `src` of an image, so that the page needs no other file."""
    return f"data:{mimetypes.guess_type(picture)[0]};base64,{base64.b64encode(picture.read_bytes()).decode()}"


def write_html(path: Path, template: Path, /, **values: Any) -> None:
    """Write the page whole. Values are escaped, and a missing one is an error.

    The template can include those beside it, and call `data_uri`.
    """
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template(template.name).stream(values, data_uri=data_uri)
    with atomic_path(path) as scratch:
        page.dump(str(scratch), encoding="utf-8")
