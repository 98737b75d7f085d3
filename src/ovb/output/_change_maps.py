"""Subjects' change maps: maps/changes.csv or images, and the page's section on those who change most."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.data.tables._writing import append_table
from ovb.inference._changes import QUANTITIES, ChangeMap
from ovb.output._drawing import Findings, Picture, colour_limit, fill, filled_size
from ovb.output._sections import Section, rendered
from ovb.output._style import canvas, plain
from ovb.study._domain import Domain, ImageDomain
from ovb.study._regions import Regions
from ovb.study._subject import Subject

TABLE = "changes.csv"
_FIGURE = "figures/changes.png"
_LEVEL = 0.05
_SHOWN = 4  # subjects
_BATCH = 200_000  # rows that are held before they are written


class _Example(NamedTuple):
    size: float  # the root mean square of the shrunk slopes
    name: str
    domain: Domain
    changes: ChangeMap


class ChangeWriter:
    """Writes one subject after another to `folder`, and remembers the few who change most."""

    def __init__(self, folder: Path, changes_of: Callable[[Subject], list[ChangeMap]]) -> None:
        self.subjects = 0  # that have a map
        self._folder = folder
        self._changes_of = changes_of
        self._parts: list[dict[str, Array]] = []
        self._waiting = 0
        self._terms: dict[str, str] = {}  # the part of a file's name for each
        self._examples: list[_Example] = []

    def add(self, subject: Subject, stem: str) -> dict[str, str]:
        """Return the subject's files, by their columns in images.csv. Units go to the table instead."""
        maps = self._changes_of(subject)
        domain = subject.domain
        files: dict[str, str] = {}
        for changes in maps:
            self._folder.mkdir(exist_ok=True)
            self._remember(str(subject.name), domain, changes)
            if isinstance(domain, ImageDomain):
                files |= self._write_images(domain, changes, stem)
            elif isinstance(domain, Regions):
                self._add_rows(str(subject.name), domain, changes)
        self.subjects += bool(maps)
        if self._waiting > _BATCH:
            self.flush()
        return files

    def _write_images(self, domain: ImageDomain, changes: ChangeMap, stem: str) -> dict[str, str]:
        if changes.term not in self._terms:
            word = "-".join(re.findall(r"[A-Za-z0-9]+", changes.term))[:60]
            taken = word.casefold() in map(str.casefold, self._terms.values())
            self._terms[changes.term] = f"{word}-{len(self._terms) + 1}" if taken else word
        start = f"{stem}_change_{self._terms[changes.term]}"
        return {
            f"{changes.term}_{name}": domain.write(
                self._folder, f"{start}_{name}", getattr(changes, name), quantity=name
            )
            for name in QUANTITIES
        }

    def _add_rows(self, name: str, domain: Regions, changes: ChangeMap) -> None:
        known = ~np.isnan(changes.estimate)
        count = np.count_nonzero(known)
        units = np.array([""] if domain.numbered and len(domain) == 1 else domain.units, object)
        keys = {"subject": np.full(count, name, object), "unit": units[known]}
        keys["term"] = np.full(count, changes.term, object)
        self._parts.append(keys | {quantity: getattr(changes, quantity)[known] for quantity in QUANTITIES})
        self._waiting += int(count)

    def flush(self) -> None:
        if self._parts:
            columns = {name: np.concatenate([part[name] for part in self._parts]) for name in self._parts[0]}
            append_table(pd.DataFrame(columns), self._folder / TABLE, digits=8)
        self._parts = []
        self._waiting = 0

    def _remember(self, name: str, domain: Domain, changes: ChangeMap) -> None:
        """Slopes in different terms have different units, so the page compares only the first term's."""
        if len(domain) > 1 and all(each.changes.term == changes.term for each in self._examples):
            example = _Example(float(np.sqrt(np.nanmean(changes.shrunk**2))), name, domain, changes)
            self._examples = sorted([*self._examples, example], key=lambda each: -each.size)[:_SHOWN]

    def section(self, out: Path) -> Section | None:
        """Draw the subjects who change most, under the result folder `out`."""
        if not self._examples:
            return None
        _draw(out / _FIGURE, self._examples)
        noun = self._examples[0].domain.noun
        rows = [["subject", "mean slope", "shrunk slopes' root mean square", noun, "falling", "rising"]]
        for size, name, _, changes in self._examples:
            signs = np.sign(changes.estimate[changes.p_fdr <= _LEVEL])
            counts = (~np.isnan(changes.p), signs < 0, signs > 0)
            numbers = [f"{np.nanmean(changes.estimate):.3g}", f"{size:.3g}"]
            rows.append([name, *numbers, *(f"{np.count_nonzero(each):,}" for each in counts)])
        term = self._examples[0].changes.term
        html = rendered(out, "change_maps.html", rows=rows, term=term, noun=noun, figure=_FIGURE)
        return Section(html, [_FIGURE])


def _picture(name: str, changes: ChangeMap) -> Picture:
    none = np.zeros(len(changes.p), bool)
    findings = Findings(changes.p_fdr <= _LEVEL, none, None, none, np.abs(changes.estimate / changes.se))
    label = f"slope in {plain(changes.term)}"
    return Picture(
        f"subject {plain(name)}", changes.estimate, label, (changes.lower, changes.upper), findings
    )


def _draw(path: Path, examples: list[_Example]) -> None:
    """On one colour scale, each on its own domain."""
    pictures = [_picture(each.name, each.changes) for each in examples]
    sizes = np.array([filled_size(each.domain, 1) for each in examples]).max(axis=0)
    columns = 2 if sizes[0] < 7 and len(examples) > 1 else 1
    rows = -(-len(examples) // columns)
    with canvas(path, (sizes[0] * columns, sizes[1] * rows)) as whole:
        hosts = whole.subfigures(rows, columns, squeeze=False).flat
        for host, example, picture in zip(hosts, examples, pictures, strict=False):
            fill(host, example.domain, [picture], limit=colour_limit(pictures))
