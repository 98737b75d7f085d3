"""Where a running fit keeps its state, apart from the folder's finished result."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ovb.base._errors import InputError
from ovb.storage._archive import read
from ovb.storage._schema import SavedFit
from ovb.study._provenance import Provenance

OUTLINE_FORMAT = 1
OUTLINE_FILE = "study.json"


def outline_document(provenance: Provenance) -> dict[str, Any]:
    visits = dict(zip(provenance.names, provenance.visits.tolist(), strict=True))
    return {"format": OUTLINE_FORMAT, "visits": visits, "labels": provenance.labels}


def read_to_resume(path: Path) -> SavedFit:
    """Formats 1 and 2 kept each subject's number of visits, and the labels, in a file beside the fit."""
    saved, outline = read(path), path.with_name(OUTLINE_FILE)
    if saved.provenance is not None or not outline.exists():
        return saved
    try:
        document = json.loads(outline.read_text(encoding="utf-8"))
        if document["format"] != OUTLINE_FORMAT:
            raise InputError(f"{outline}: format {document['format']!r} needs a newer ovb than this one")
        return replace(saved, provenance=Provenance.unknown(dict(document["visits"]), document["labels"]))
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        raise InputError(f"{outline}: damaged; delete it to resume with every image in place") from None


class Checkpoint:
    """DIR/unfinished/checkpoint.npz, which becomes DIR/posterior.npz when the whole result is written."""

    def __init__(self, out: Path) -> None:
        self.path = out / "unfinished" / "checkpoint.npz"
        self.finished = out / "posterior.npz"

    def clear(self) -> None:
        folder = self.path.parent
        for path in (self.path, folder / OUTLINE_FILE, *folder.glob(".partial-*")):
            path.unlink(missing_ok=True)
        self.tidy()

    def tidy(self) -> None:
        with suppress(OSError):
            self.path.parent.rmdir()  # if it is empty
