"""A document as a NumPy archive: JSON in the member `document`, and each array in a member of its own."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.storage import _format1, _format2
from ovb.storage._codecs import MissingKeyError
from ovb.storage._schema import FORMAT, SavedFit, decode, encode

_ARRAY = "$array"


def write(path: Path, saved: SavedFit) -> None:
    members: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a {type(value).__name__} cannot be saved")
        members[name := str(len(members))] = value
        return {_ARRAY: name}

    text = json.dumps(encode(saved), separators=(",", ":"), default=set_aside)
    with atomic_path(path) as scratch, scratch.open("wb") as handle:
        np.savez(handle, document=np.frombuffer(text.encode(), np.uint8), **members)


def upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """A document of format 2 or later in today's format. A pickle holds such a document too."""
    return _format2.upgraded(document) if document["format"] == 2 else document


def _document(members: dict[str, Array], path: Path) -> dict[str, Any]:
    text = members.pop("document").tobytes()
    document = json.loads(text, object_hook=lambda node: members[node[_ARRAY]] if _ARRAY in node else node)
    if document["format"] == 1:
        document = _format1.upgraded(document, members)
    document = upgraded(document)
    if document["format"] != FORMAT:
        raise InputError(
            f"{path}: saved in format {document['format']}, which needs a newer ovb than this one"
        )
    return document


def read(path: Path) -> SavedFit:
    """Loading runs no code."""
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as archive:
            members = {name: archive[name] for name in archive.files}
        return decode(_document(members, path))
    except InputError:
        raise
    except MissingKeyError as error:
        raise InputError(f"{path}: damaged, since it lacks the key {error.args[0]!r}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, RecursionError, zipfile.BadZipFile):
        raise InputError(f"{path}: not a fit saved by ovb, or damaged") from None
