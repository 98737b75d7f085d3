"""Patterns such as `{unit}_m{time}`, over the names of columns or of files."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ovb.base._errors import InputError
from ovb.data.tables._labels import looks_like_time

Fields = dict[str, str]
_Spans = dict[str, tuple[int, int]]  # where each field starts and ends in a name

_COLUMN_PARTS = re.compile(r"(\{time\}|\{unit\}|\*)")
_FILE_PARTS = re.compile(r"(\{[^{}/]*\}|\*\*/|\*|\?)")
_FILE_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*", "?": "[^/]"}


class Pattern:
    """Text with fields in braces, and wildcards, which take as much of a name as they can.

    Attributes:
        fields: the names in braces.
        notes: a doubt about where `match` split the names.
    """

    def __init__(self, text: str, files: bool = False) -> None:
        self.text = text
        self.notes: list[str] = []
        self._files = files
        self._wildcards = _FILE_WILDCARDS if files else {"*": ".*"}
        self._parts = (_FILE_PARTS if files else _COLUMN_PARTS).split(text)  # literal text at even places
        self.fields = list(dict.fromkeys(part[1:-1] for part in self._parts[1::2] if part[0] == "{"))
        expression = re.escape(self._parts[0])
        for place in range(1, len(self._parts), 2):
            part = self._parts[place]
            first = self._parts.index(part)
            if part in self._wildcards:
                expression += f"(?P<g{place}>{self._wildcards[part]})"
            elif first < place:
                expression += f"(?P=g{first})"
            else:
                expression += f"(?P<g{place}>{'[^/]' if files else '.'}+?)"
            expression += re.escape(self._parts[place + 1])
        self._expression = re.compile(expression, 0 if files else re.IGNORECASE)

    def _spans(self, match: re.Match[str], place: int, start: int, found: _Spans) -> Iterator[_Spans]:
        """Every way in which the parts from `place` on cover the name from `start`, shortest fields first."""
        name = match.string
        if place == len(self._parts):
            if start == len(name):
                yield found
            return
        part = self._parts[place]
        if place % 2 == 0:
            text = part
        elif part in self._wildcards:
            text = match[f"g{place}"]
        elif part[1:-1] in found:
            text = name[slice(*found[part[1:-1]])]
        else:
            for end in range(start + 1, len(name) + 1):
                if self._files and name[end - 1] == "/":
                    break
                yield from self._spans(match, place + 1, end, found | {part[1:-1]: (start, end)})
            return
        own = name[start : start + len(text)]
        if own == text or (not self._files and own.lower() == text.lower()):
            yield from self._spans(match, place + 1, start + len(text), found)

    def _splits(self, match: re.Match[str]) -> list[Fields]:
        """The likely values of the fields in one name. `hip_left_0` is at the time 0, not `left_0`."""
        name = match.string
        if len(self.fields) < 2:
            return [{field: match[f"g{self._parts.index(f'{{{field}}}')}"] for field in self.fields}]
        splits = list(self._spans(match, 0, 0, {}))
        if len(splits) > 1 and "time" in self.fields:
            times = {spans["time"] for spans in splits if _is_time(name, *spans["time"])}
            whole = {one for one in times if not any(_inside(one, other) for other in times)}
            splits = [spans for spans in splits if spans["time"] in whole] or splits
        return [{field: name[slice(*span)] for field, span in spans.items()} for spans in splits]

    def match(self, names: Sequence[str]) -> dict[str, Fields]:
        """The fields of each name that matches.

        Where names split in several ways, all split early or all late, whichever makes fewer distinct values.
        """
        splits = {name: self._splits(match) for name in names if (match := self._expression.fullmatch(name))}
        ways = [{name: own[end] for name, own in splits.items()} for end in (0, -1)]
        counts = [[len({own[field] for own in way.values()}) for field in self.fields] for way in ways]
        best = int(sum(counts[1]) < sum(counts[0]))
        if any(own > other for own, other in zip(counts[best], counts[1 - best], strict=True)):
            name = next(name for name, own in splits.items() if len(own) > 1)
            self.notes.append(
                f"{self.text!r} reads {name} as {described(ways[best][name])}, though it could be "
                f"{described(ways[1 - best][name])}; if that is meant, rename so that the text between the "
                "fields stands once in each name"
            )
        return ways[best]


def _inside(span: tuple[int, int], other: tuple[int, int]) -> bool:
    return span != other and other[0] <= span[0] and span[1] <= other[1]


def _is_time(name: str, start: int, end: int) -> bool:
    """Whether this part of a name looks like a time, and is not the end of a longer word."""
    return looks_like_time(name[start:end]) and not (start > 0 and name[start - 1 : start + 1].isalpha())


def described(fields: Fields) -> str:
    return ", ".join(f"{name} {value!r}" for name, value in fields.items())


class FilePattern(Pattern):
    """Attributes: `files`, the matches by their fields' values."""

    def __init__(self, text: str) -> None:
        super().__init__(Path(text).expanduser().as_posix(), files=True)
        self.text = text
        for name in self.fields:
            if not name.isidentifier() or name in ("image", "mask", "labels"):
                raise InputError(f"{text}: {{{name}}} cannot name a column; write {{subject}} or {{time}}")
        self._search = ""
        for place, part in enumerate(self._parts):
            if place % 2 == 0:
                self._search += glob.escape(part)
            elif part in self._wildcards:
                self._search += part
            elif not self._search.endswith("*"):
                self._search += "*"
        # Links whose target is absent stay, so that the fit names them: DataLad leaves such links.
        paths = map(Path, sorted(glob.glob(self._search, recursive=True)))  # noqa: PTH207
        self.files: dict[tuple[str, ...], str] = {}
        for file, fields in self.match([path.as_posix() for path in paths if not path.is_dir()]).items():
            key = tuple(fields.values())
            if key in self.files:
                whose = f" for {described(fields)}" if key else ""
                raise InputError(
                    f"{text}: two files match{whose}, {self.files[key]} and {file}; "
                    "write out the part of the name that tells them apart"
                )
            self.files[key] = file
        if not self.files:
            raise InputError(f"{text}: no file matches; {self._nearest()}")

    def _nearest(self) -> str:
        """What the deepest folder that does match holds."""
        for parent in Path(self._search).parents:
            for folder in sorted(glob.glob(f"{parent}/", recursive=True)):  # noqa: PTH207
                names = sorted(entry.name for entry in Path(folder).iterdir() if entry.name[0] != ".")
                return f"the folder {folder} holds {', '.join(names[:5]) or 'nothing'}" + (
                    ", ..." if len(names) > 5 else ""
                )
        return "a pattern starts from the current folder"

    def unmatched_folders(self) -> list[str]:
        """Folders named by a field, as sub-07/ses-02 is, in which no file matches."""
        parts = Path(self.text).expanduser().parts[:-1]
        named = [depth for depth, part in enumerate(parts, 1) if "{" in part]
        if "**" in parts:
            return []
        used = {parent for file in self.files.values() for parent in Path(file).parents}
        found: list[Path] = []
        for depth in named:
            search = Path(*Path(self._search).parts[:depth])
            folders = map(Path, sorted(glob.glob(f"{search}/")))  # noqa: PTH207
            found += [
                folder for folder in folders if folder not in used and not set(folder.parents) & {*found}
            ]
        return list(map(str, found))
