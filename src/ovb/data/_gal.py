"""Neighbour lists in GeoDa's GAL format."""

import re
from pathlib import Path

import numpy as np
from scipy import sparse

from ovb._errors import InputError
from ovb.data._graph import Graph
from ovb.data._tables import clean
from ovb.data._text import reading, text_opener

_WORD = re.compile(r'"([^"]*)"|(\S+)')


def _neighbour_lists(path: Path, lines: list[tuple[int, list[str]]]) -> dict[str, tuple[int, list[str]]]:
    def fault(number: int, cause: str) -> InputError:
        return InputError(f"{path}, line {number}: {cause}")

    rest = iter(lines)
    start, header = next(rest, (1, [""]))
    stated = header[1] if len(header) > 1 and header[0] == "0" else header[0]
    if not stated.isdecimal():
        raise fault(start, "a GAL file starts with the number of units, or with '0 NUMBER LAYER KEY'")
    lists: dict[str, tuple[int, list[str]]] = {}
    for number, words in rest:
        if len(words) != 2 or not words[1].isdecimal():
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


def natural_key(name: str) -> tuple[list[str], str]:
    """Sorts l2 before l10."""
    return [part.rjust(20, "0") if part.isdecimal() else part for part in re.split(r"(\d+)", name)], name


def read_gal(path: Path, encoding: str | None, notes: list[str]) -> tuple[list[str], Graph]:
    """The units, sorted so that the file's order does not matter, and their graph with weights of 1."""
    with reading(path), text_opener(path, encoding, notes)() as handle:
        split = ([quoted or bare for quoted, bare in _WORD.findall(clean(line))] for line in handle)
        lines = [(number, words) for number, words in enumerate(split, 1) if words]
    lists = _neighbour_lists(path, lines)
    units = sorted(lists, key=natural_key)
    places = {unit: place for place, unit in enumerate(units)}
    for unit, (number, neighbours) in lists.items():
        for other in neighbours:
            if other not in lists:
                raise InputError(f"{path}, line {number}: {unit!r} has the unknown neighbour {other!r}")
    indices = np.array([places[other] for unit in units for other in lists[unit][1]], np.int32)
    indptr = np.cumsum([0, *(len(lists[unit][1]) for unit in units)])
    weights = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(units), len(units)))
    for first, second in zip(*(weights > weights.T).nonzero(), strict=True):
        unit, other = units[first], units[second]
        raise InputError(
            f"{path}, line {lists[unit][0]}: the graph is not symmetric: {unit!r} has the neighbour "
            f"{other!r}, but not the reverse"
        )
    return units, Graph.from_adjacency(weights)
