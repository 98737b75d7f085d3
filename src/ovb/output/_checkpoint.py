"""Where a running fit keeps its state, apart from the folder's finished result."""

import json
import shutil
from pathlib import Path
from typing import Any

from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError
from ovb.data._base import Outline

OUTLINE_FORMAT = 1
OUTLINE_FILE = "study.json"


def outline_document(outline: Outline) -> dict[str, Any]:
    return {"format": OUTLINE_FORMAT} | vars(outline)


class Checkpoint:
    """DIR/unfinished. While its study.json is there, it, not the finished result, is what resumes."""

    def __init__(self, out: Path) -> None:
        self._out, self._folder = out, out / "unfinished"
        self.path = self._folder / "checkpoint.npz"
        self._outline = self._folder / OUTLINE_FILE

    @property
    def begun(self) -> bool:
        return self._outline.exists()

    @property
    def files(self) -> dict[str, Path]:
        """By the names that they take in a finished result."""
        return {"posterior.npz": self.path, OUTLINE_FILE: self._outline}

    def earlier(self) -> tuple[Path, Outline] | None:
        """The saved fit from which to go on, with the outline of its study."""
        fit = self.path if self.begun else self._out / "posterior.npz"
        if not fit.exists():
            return None
        path = fit.with_name(OUTLINE_FILE)
        try:
            document = json.loads(path.read_text(encoding="utf-8"))
            if document["format"] != OUTLINE_FORMAT:
                raise InputError(f"{path}: format {document['format']!r} needs a newer ovb than this one")
            return fit, Outline(dict(document["visits"]), list(document["labels"]))
        except FileNotFoundError:
            return fit, Outline()
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(f"{path}: damaged; delete it to resume with every image in place") from None

    def begin(self, outline: Outline, start: Path | None) -> None:
        """Start afresh, or from a copy of a finished fit."""
        self.clear()
        if start is not None:
            with atomic_path(self.path) as scratch:
                shutil.copyfile(start, scratch)
        self.describe(outline)

    def describe(self, outline: Outline) -> None:
        with atomic_path(self._outline) as scratch:
            scratch.write_text(json.dumps(outline_document(outline)) + "\n", encoding="utf-8")

    def clear(self) -> None:
        for path in (self._outline, self.path, *self._folder.glob(".partial-*")):
            path.unlink(missing_ok=True)
        if self._folder.is_dir() and not any(self._folder.iterdir()):
            self._folder.rmdir()
