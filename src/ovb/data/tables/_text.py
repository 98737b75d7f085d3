"""A file as a stream of text: encodings and gzip."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ovb.base._errors import InputError

Opener = Callable[[], IO[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except UnicodeError as error:
        raise InputError(f"{path}: the text is not in the expected encoding ({error})") from None
    except (OSError, EOFError, zlib.error, csv.Error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _binary(path: Path) -> Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _encoding(path: Path, given: str | None, notes: list[str]) -> str:
    with _binary(path) as handle:
        block = handle.read(2**20)
        for mark, name in _MARKS:
            if block.startswith(mark):
                return name
        if given:
            try:
                return io.TextIOWrapper(io.BytesIO(), given).encoding
            except (LookupError, ValueError):
                raise InputError(f"unknown encoding {given!r}") from None
        even, odd = block[:400:2].count(0), block[1:400:2].count(0)
        if abs(even - odd) > len(block[:400]) / 4:
            return "utf-16-le" if odd > even else "utf-16-be"
        if even or odd:
            raise InputError(
                f"{path}: not a text file; save the table as CSV, or end its name as its format does: "
                ".xlsx, .parquet, .dta, .sav, .sas7bdat or .xpt"
            )
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = handle.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            if re.search(rb"[\xc2\xc3][\x80-\xbf]", block) and not re.search(rb"[\x80-\xff]{6}", block):
                raise InputError(
                    f"{path}: UTF-8 is mixed with another encoding; save it all as UTF-8"
                ) from None
            # Western text has an accent here and there; other scripts have whole words of high bytes.
            if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", block):
                raise InputError(
                    f"{path}: the text is neither UTF-8 nor Western European; save it as UTF-8, "
                    "or name its code page with --encoding (such as cp1251 or cp932)"
                ) from None
            notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252; --encoding names another")
            return "cp1252"
    return "utf-8"


def text_opener(path: Path, encoding: str | None, notes: list[str]) -> Opener:
    """A function that opens `path` as text. A guess at the encoding is added to `notes`."""
    name = _encoding(path, encoding, notes)
    return lambda: io.TextIOWrapper(_binary(path), name)
