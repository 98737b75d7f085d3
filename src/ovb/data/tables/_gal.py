"""Neighbour lists in GeoDa's GAL format."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import sparse

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._names import clean, loose_keys, natural_key
from ovb.data.tables._text import reading, text_opener
from ovb.study._graph import Graph

_COUNT = re.compile(r"\d{1,12}")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def _neighbour_lists(path: Path, lines: list[tuple[int, list[str]]]) -> dict[str, tuple[int, list[str]]]:
    def fault(number: int, cause: str) -> InputError:
        return InputError(f"{path}, line {number}: {cause}")

    rest = iter(lines)
    start, header = next(rest, (1, [""]))
    stated = header[1] if len(header) > 1 and header[0] == "0" else header[0]
    if not _COUNT.fullmatch(stated):
        raise fault(start, "a GAL file starts with the number of units, or with '0 NUMBER LAYER KEY'")
    lists: dict[str, tuple[int, list[str]]] = {}
    for number, words in rest:
        if len(words) != 2 or not _COUNT.fullmatch(words[1]):
            raise fault(number, f"expected a unit and its number of neighbours, not {' '.join(words[:4])!r}")
        unit, count = words[0], int(words[1])
        if unit in lists:
            raise fault(number, f"unit {unit!r} is listed twice")
        neighbours: list[str] = []
        while len(neighbours) < count and (following := next(rest, None)):
            neighbours += following[1]
        if len(neighbours) != count:
            raise fault(number, f"unit {unit!r} does not have the {count} neighbours stated")
        if unit in neighbours or len(set(neighbours)) < count:
            raise fault(number, f"unit {unit!r} has itself as a neighbour, or one neighbour twice")
        lists[unit] = number, neighbours
    if len(lists) != int(stated) or not lists:
        raise fault(start, f"the header states {stated} units, but the file lists {len(lists)}")
    return lists


def read_gal(path: Path, encoding: str | None, notes: list[str]) -> tuple[list[str], Graph]:
    """The units, sorted so that the file's order does not matter, and their graph with weights of 1."""
    with reading(path), text_opener(path, encoding, notes)() as handle:
        split = (
            [quoted or bare for quoted, bare in _WORD.findall(clean(line)) if quoted or bare]
            for line in handle
        )
        lines = [(number, words) for number, words in enumerate(split, 1) if words]
    lists = _neighbour_lists(path, lines)
    units = sorted(lists, key=natural_key)
    places = {unit: place for place, unit in enumerate(units)}
    for unit, (number, neighbours) in lists.items():
        for other in neighbours:
            if other not in lists:
                raise InputError(
                    f"{path}, line {number}: {unit!r} has the unknown neighbour {other!r}; list it as a unit"
                )
    indices = np.array([places[other] for unit in units for other in lists[unit][1]], np.int32)
    indptr = np.cumsum([0, *(len(lists[unit][1]) for unit in units)])
    weights = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(units), len(units)))
    for first, second in zip(*(weights > weights.T).nonzero(), strict=True):
        unit, other = units[first], units[second]
        raise InputError(
            f"{path}, line {lists[unit][0]}: the graph is not symmetric: {unit!r} has the neighbour "
            f"{other!r}, but not the reverse; list each pair both ways"
        )
    return units, Graph.from_adjacency(weights)


def match_units(written: list[str], units: list[str], notes: list[str]) -> tuple[Array, list[str]]:
    """Where each of a table's names is among a graph's, or -1, and the graph's units in the table's spelling.

    Programs that take codes for numbers turn 01001 into 1001 or 1001.0, so those match where only one can.
    """
    exact, keys = {unit: place for place, unit in enumerate(units)}, loose_keys(units)
    counts = Counter(keys)
    loose = {key: place for place, key in enumerate(keys) if counts[key] == 1}
    places = [
        exact.get(name, loose.get(key, -1)) for name, key in zip(written, loose_keys(written), strict=True)
    ]
    inexact = [
        (name, place) for name, place in zip(written, places, strict=True) if place >= 0 and name not in exact
    ]
    if inexact:
        notes.append(
            f"{len(inexact):,} unit(s) match the graph's only apart from padding or letter case, such as "
            f"{inexact[0][0]!r}, which was taken for {units[inexact[0][1]]!r}; check that they are the same"
        )
    spelled = {place: name for name, place in inexact}
    return np.array(places, np.int32), [spelled.get(place, unit) for place, unit in enumerate(units)]
