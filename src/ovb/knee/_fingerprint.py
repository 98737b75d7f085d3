"""A digest of a user's input files, by which the workflow notices that they have changed."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ovb.base._errors import InputError
from ovb.knee._clinical import clinical_files
from ovb.knee._dicom import is_archive
from ovb.knee._download import DICOM_NAME, SERIES
from ovb.knee._label_maps import mask_files
from ovb.knee._packages import is_index, is_zip
from ovb.knee._scan_list import read_scan_list
from ovb.knee._settings import KneeSettings


def _series(root: Path) -> Iterator[Path]:
    """An OAI series' folder stands for its files, of which a whole download has tens of millions."""
    seen = set()
    for folder, children, names in os.walk(root, followlinks=True):
        here, real = Path(folder), os.path.realpath(folder)
        series = [name for name in children if SERIES.fullmatch(f"{here.as_posix()}/{name}")]
        children[:] = [
            name for name in children if name not in series and name[0] != "." and real not in seen
        ]
        seen.add(real)
        yield from (here / name for name in series)
        for path in (here / name for name in names):
            if DICOM_NAME.fullmatch(path.name) or is_archive(path) or is_zip(path) or is_index(path):
                yield path


def _inputs(settings: KneeSettings) -> Iterator[Path]:
    if settings.images:
        yield from _series(settings.images.absolute())
    for pattern in filter(None, (settings.masks, settings.seeds)):
        wildcard = re.sub(r"\{\w+\}", "*", glob.escape(str(Path(pattern).expanduser())))
        for name in glob.iglob(wildcard):  # noqa: PTH207 (Path.glob takes no absolute pattern)
            yield from mask_files(Path(name))
    if settings.clinical:
        yield from clinical_files(settings.clinical).values()
    if settings.scans:
        yield settings.scans
        for scan in read_scan_list(settings.scans, settings.cohort):
            yield from filter(None, (scan.image, scan.seeds))
            yield from mask_files(scan.mask) if scan.mask else ()


def fingerprint(settings: KneeSettings) -> str:
    """Changes with the name, size or time of any input. Faults are left for the selection to report."""
    states = set()
    with suppress(InputError):
        for path in _inputs(settings):
            with suppress(OSError):
                status = path.stat()
                states.add((str(path), status.st_size, status.st_mtime_ns))
        return hashlib.sha256(ascii(sorted(states)).encode()).hexdigest()[:16]
    return "faulty"
