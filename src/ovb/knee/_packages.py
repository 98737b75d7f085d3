"""What the OAI's indexes and zipped packages say that a download holds.

An index of the whole OAI has 435,000 rows and a package millions of members, so both are read as streams.
"""

from __future__ import annotations

import os
import re
import shlex
import struct
from collections.abc import Iterator
from pathlib import Path

from ovb.base._errors import InputError
from ovb.data.tables._tables import TableFile

_INDEXES = {
    r"contents([._ -].*)?\.csv": ("Folder", "SeriesDescription"),
    r"image03\.txt": ("image_file", "image_description"),
}
# Records of a zip file (PKWARE's APPNOTE, section 4.3), with only the fields that are needed.
_MEMBER = struct.Struct("<4s24x3H12x")  # signature; lengths of the name, the extra field and the comment
_END = struct.Struct("<12xI6x")  # the size of the central directory
_END_64 = struct.Struct("<4s36xQ8x20x")  # signature and that size; the locator follows


def _index_columns(name: str) -> tuple[str, str] | None:
    return next((names for pattern, names in _INDEXES.items() if re.fullmatch(pattern, name.lower())), None)


def is_index(path: Path) -> bool:
    return _index_columns(path.name) is not None


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


def index_rows(path: Path) -> Iterator[tuple[str, str]]:
    """The place and the description of each series that an index lists."""
    names = list(_index_columns(path.name) or ())
    for chunk in TableFile(path, names).chunks(names):
        for place, description in chunk[names].itertuples(index=False):
            yield place.replace("\\", "/"), description


def zip_members(path: Path) -> Iterator[str]:
    """The names in a zip file. `zipfile` would hold them all at once, which takes gigabytes for a package."""
    damaged = InputError(f"{path}: the zip file is damaged or truncated; download it again")
    with path.open("rb") as file:
        start = file.seek(max(file.seek(0, os.SEEK_END) - 2**17, 0))
        tail = file.read()
        end = tail.rfind(b"PK\5\6")
        if end < 0:
            raise damaged
        try:
            (size,) = _END.unpack_from(tail, end)
            if end >= _END_64.size:
                signature, large_size = _END_64.unpack_from(tail, end - _END_64.size)
                if signature == b"PK\6\6":
                    end, size = end - _END_64.size, large_size
            if size > start + end:
                raise damaged
            file.seek(start + end - size)
            while file.tell() < start + end:
                signature, length, *skipped = _MEMBER.unpack(file.read(_MEMBER.size))
                if signature != b"PK\1\2":
                    raise damaged
                yield file.read(length + sum(skipped))[:length].decode(errors="replace").replace("\\", "/")
        except struct.error:
            raise damaged from None


def unzip_command(path: Path) -> str:
    return shlex.join(["unzip", "-n", str(path), "-d", str(path.with_suffix(""))])
