"""Names in cells and headers: cleaning, sorting, comparing and listing them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from ovb.study._regions import natural_key as natural_key

SPREADSHEET_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # what a spreadsheet would evaluate
UNCLEAN = "[^ -~]|^[ '=]| $"  # found in every cell that `clean` changes
_PADDING = re.compile(r"^sub-|(?<![\d.])0+(?=\d)|(?<=\d)\.0+$|[^\S\n]+", re.MULTILINE)
_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def clean(cell: str) -> str:
    """A cell without padding, or the marks that keep it text in a spreadsheet."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\ufeff", "").replace("\u200b", "")
    cell = cell.strip().rstrip("\x1a")
    if cell.startswith("'") and SPREADSHEET_FORMULA.match(cell):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def header_key(name: str) -> str:
    """What two spellings of a column's name have in common."""
    return " ".join(unicodedata.normalize("NFKC", clean(name)).casefold().lstrip("#").split())


def file_named(folder: Path, cell: str) -> Path:
    """The file that a cell names, also in a manifest from Windows or among file names from macOS."""
    if "\\" not in cell and cell.isascii():
        return folder / cell
    spellings = (cell, cell.replace("\\", "/"), unicodedata.normalize("NFD", cell).replace("\\", "/"))
    return next(filter(Path.exists, map(folder.joinpath, spellings)), folder / cell)


def loose_keys(names: Sequence[str]) -> list[str]:
    """Equal for names that differ only in letter case, spaces, leading zeros, a trailing .0 or `sub-`."""
    text = "\n".join(names)  # one pass over a million names
    if text.count("\n") >= len(names):
        text = "\n".join(name.replace("\n", " ") for name in names)
    return _PADDING.sub("", text.casefold()).split("\n") if names else []


def _surely_distinct(names: Sequence[str]) -> bool:
    """A quick answer for names of one shape, as s001 and s002 are, and for numbers with no padding."""
    text = "\n".join(["", *names, ""]).encode(errors="replace")
    shapes = text.translate(_AS_ZEROS)
    if shapes[1:] == shapes[1 : len(names[0]) + 2] * len(names):
        return True
    return not shapes.translate(None, b"0\n") and text.count(b"\n0") == text.count(b"\n0\n")


def near_duplicates(names: Sequence[str], what: str) -> list[str]:
    """A note, if some of the distinct `names` look like spellings of one."""
    if len(names) > 1000 and _surely_distinct(names):
        return []
    keys = loose_keys(names)
    count = len(keys) - len(set(keys))
    first: dict[str, str] = {}
    for key, name in zip(keys, names, strict=True) if count else ():
        if first.setdefault(key, name) != name:
            return [
                f"{count} name(s) in {what} differ from another only in padding or letter case, such as "
                f"{first[key]!r} and {name!r}, and are kept apart; if they are the same, spell them alike"
            ]
    return []


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few, and how many more there are."""
    every = list(items)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(str, every[:most])) + rest


def span(low: float, high: float, form: str = ",.10g") -> str:
    return f"{low:{form}}" if low == high else f"{low:{form}} to {high:{form}}"
