"""A manifest of images. Headers, masks and labels are checked at once; voxels are read when asked for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data import _digests
from ovb.data._base import Request, Study
from ovb.data._names import listed, span
from ovb.data._neighbours import GraphFile, require_vertices
from ovb.data.formulas._terms import MAX_COEFFICIENTS
from ovb.data.images._images import Image
from ovb.data.images._masks import Labelled
from ovb.data.images._sample import Glance, chosen
from ovb.data.images._scans import Plan, Scans
from ovb.data.images._surfaces import hemisphere
from ovb.data.tables._rows import Rows
from ovb.data.tables._table import Table
from ovb.data.tables._values import MISSING
from ovb.study._domain import ImageDomain
from ovb.study._subject import Design, Subject
from ovb.study._surface import Surface


class Manifest(Study):
    def __init__(self, table: Table, request: Request) -> None:
        labelled = "labels" in table.names and any(cell not in MISSING for cell in table.head("labels"))
        super().__init__(table, request, "0 + C(time):C(label)" if labelled else "0 + C(time)")
        options = request.options
        self._graph = GraphFile.read(options.graph, options.encoding, self.notes) if options.graph else None
        if self._graph:
            require_vertices(self._graph)
            self._facts["Neighbours"] = self._graph.described()
        self._timed = "time" in table.names
        self._stacks = [
            "image",
            *(self._column_for(n, "--voxel-covariates") for n in options.voxel_covariates),
        ]
        self._by_label = "labels" in table.names and "label" in self._formula.variables
        sources = self._sources(["time"] * (not self._timed) + ["label"] * self._by_label)
        files = {*self._stacks, *({"mask", "labels"} & set(table.names))}
        rows = self._read_rows("image", sources, files, set(), self._stacks[1:])
        variables = self._variables(rows, sources)
        order = self._arrange(rows, files)
        self._design = lru_cache(64)(self._design_uncached)
        present = self._check_subjects()
        self._build_design({name: cells[order] for name, cells in variables.items()}, present)
        if not request.seen.visits and not request.recipe:
            checks = self._identification(self._by_label)
            checks.require(self._columns, lambda: self._patterns(present), variables, self._subjects)
            if max(self._sizes.values()) <= len(self._columns.names) and not request.model.has_walks:
                self.notes += checks.saturated(self._columns, map(self._value_ids, range(len(self))))
        self._note_regions(present)
        self._note_headers()
        self._glances = self._glance()
        self.identity |= {"voxel_covariates": ",".join(options.voxel_covariates)}
        if request.model.has_field:
            self.identity |= {"neighbours": options.neighbours, "decay": options.decay}
            self.identity |= {"graph": self._graph.graph._key} if self._graph else {}

    def _arrange(self, rows: Rows, files: set[str]) -> Array:
        """Sort the rows by subject and time, and return the order."""
        times = rows.cells["time"] if self._timed else np.zeros(len(rows))
        order = np.lexsort((times, self._subjects))
        subjects, self._rows = self._subjects[order], rows.numbers[order]
        if self._timed:
            self._take_visits(rows, order, subjects)
        for place in np.flatnonzero((np.diff(subjects) == 0) & (np.diff(times[order]) == 0))[:1]:
            when = f", time {self._written_times[place]}" if self._timed else ""
            advice = self._repeat_advice(self._rows[place], self._rows[place + 1])
            advice = advice if self._timed else f"to give each visit a row, add a column 'time'; or {advice}"
            repeated = f"subject {self.names[subjects[place]]!r}{when} is repeated"
            raise self._fault(self._rows[place + 1], f"{repeated} (see row {self._rows[place]}); {advice}")
        self._starts = np.searchsorted(subjects, np.arange(len(self) + 1)).tolist()
        self._files: dict[str, list[str]] = {name: rows.cells[name][order].tolist() for name in sorted(files)}
        places = self.names, self._starts, self._rows
        self._scans = Scans(
            self._table,
            self._options,
            self._missing,
            *places,
            self._files,
            self._stacks,
            self._by_label,
            self._graph,
        )
        return order

    def _check_subjects(self) -> dict[int, Array]:
        """Open the headers, masks and labels of the new subjects, and return their `Labelled.kinds`."""
        seen = self._request.seen
        self._plans = [
            None if name in seen.visits else self._scans.plan(i) for i, name in enumerate(self.names)
        ]
        frames = {index: plan.frame for index, plan in enumerate(self._plans) if plan}
        surfaces = [index for index, frame in frames.items() if isinstance(frame, Surface)]
        self._noun = next((frame.noun for frame in frames.values()), "voxels")
        for index in surfaces[:1] if self._request.model.has_field and not self._graph else ():
            raise self._fault(
                self._rows[self._starts[index]],
                f"subject {self.names[index]!r} has values on the {len(frames[index]):,} vertices of a "
                f"surface, and the {self._request.model.name} model needs their neighbours; give the mesh as "
                "--graph (a GIFTI *.surf.gii, or a FreeSurfer file such as lh.pial), or use --model "
                "regression",
            )
        if 0 < len(surfaces) < len(frames):
            other = min(frames.keys() - surfaces)
            raise InputError(
                f"{self.path}: subject {self.names[surfaces[0]]!r} has surface overlays, but subject "
                f"{self.names[other]!r} has volumes; fit each kind on its own"
            )
        present, self._sizes = {}, {}
        for index, plan in enumerate(self._plans):
            if plan:
                labelled = self._scans.labelled(index, plan)
                present[index], self._sizes[index] = labelled.kinds, len(labelled.domain)
        if not self._timed:
            pairs = zip(self.names, self._plans, strict=True)
            visits = [plan.visits if plan else seen.visits[name] for name, plan in pairs]
            self._visits = np.cumsum([0, *visits])
            self._visit_times = np.arange(1.0, sum(visits) + 1) - np.repeat(self._visits[:-1], visits)
            self._written_times = self._visit_times
        labels = set(seen.labels).union(*(kinds.ravel().tolist() for kinds in present.values())) - {0}
        self._labels = np.array(sorted(labels) if self._by_label else [1])
        return present

    def _label_values(self) -> list[int]:
        return self._labels.tolist()

    def _visit_digests(self) -> Array:
        rows = zip(*self._files.values(), strict=True)
        files = _digests.of_texts("\n".join(filter(None, cells)) for cells in rows)
        design = _digests.of_design(self._columns)[self._ids].sum(axis=1)
        return design + (files if self._timed else files.repeat(np.diff(self._visits)))

    def _stamps(self) -> dict[str, list[int]]:
        stamp = cache(lambda column, cell: _digests.stamp(self._scans.path(column, cell)))
        return {
            name: [
                stamp(column, cell)
                for column, cells in self._files.items()
                for cell in cells[self._starts[index] : self._starts[index + 1]]
                if cell
            ]
            for index, name in enumerate(self.names)
        }

    def _build_design(self, by_row: dict[str, Any], present: dict[int, Array]) -> None:
        """One row of X for each visit and label."""
        count = len(self._labels)
        if count > 16 * MAX_COEFFICIENTS:
            raise InputError(f"{self.path}: the label images hold {count:,} labels; the limit is 4,096")
        if self._timed and self._by_default and not self._request.recipe:
            self.notes += self._identification(self._by_label).irregular(self._visit_times)
        places = np.arange(len(self._rows)).repeat(count * (1 if self._timed else np.diff(self._visits)))
        variables = {name: cells[places] for name, cells in by_row.items()}
        if "time" in self._formula.variables and not self._timed:
            variables["time"] = self._visit_times.repeat(count)
        if self._by_label:
            variables["label"] = np.tile(self._labels.astype(float), len(self._visit_times))
        self._make_columns(variables, self._rows[places])
        self._ids = self._columns.ids.reshape(-1, count)
        if len(set(self.coefficients)) < len(self.coefficients):
            raise InputError(f"{self.path}: a voxel covariate is named twice, or also stands in the formula")
        # A subject seen earlier is taken to have every label.
        used = (self._kind_ids(index, present.get(index, self._labels[None])) for index in range(len(self)))
        self._settle_fixed(np.unique(np.concatenate(list(used), axis=None)) if self._fixed else np.arange(0))

    def _patterns(self, present: dict[int, Array]) -> Iterator[Array]:
        seen = set()
        for index, kinds in present.items():
            own = np.unique(self._kind_ids(index, kinds))
            if own.tobytes() not in seen:
                seen.add(own.tobytes())
                yield own

    def _value_ids(self, index: int) -> Array:
        labelled = self._resolved(index)[1]
        labels = labelled.labels if self._by_label else None
        return self._kind_ids(index, labelled.kinds)[
            :, np.zeros(len(labelled.domain), int) if labels is None else labels
        ].ravel()

    def _note_regions(self, present: dict[int, Array]) -> None:
        for file, doubt in list(self._scans.doubts.items())[:1]:
            others = f", like {len(self._scans.doubts) - 1:,} more," if len(self._scans.doubts) > 1 else ""
            self.notes.append(
                f"the mask {file}{others} is not one of 0 and 1: {doubt}; threshold it, or if it holds "
                "labels, put it in the column 'labels'"
            )
        for column in sorted({"mask", "labels"} & self._files.keys()):
            bare = [
                name
                for index, name in enumerate(self.names)
                if not self._scans.region_files(index, column)[0]
            ]
            if 0 < len(bare) < len(self):
                self.notes.append(
                    f"{len(bare):,} subject(s) have no {column} while the others do, so none of their "
                    f"{self._noun} is left out by it: {listed(map(repr, bare))}; fill in the column "
                    f"{column!r}"
                )
        if self._by_label and len(self._labels) > 2 and "label" not in self._formula.categorical:
            self.notes.append("the formula takes label for a number; write C(label) if labels are regions")
        found = Counter(label for kinds in present.values() for label in np.unique(kinds).tolist())
        for label in [label for label in self._labels if self._by_label and found[label] < len(present)][:3]:
            lacking = [self.names[index] for index, kinds in present.items() if label not in kinds]
            self.notes.append(
                f"label {label} is absent from {len(lacking):,} subject(s), whose coefficients for it come "
                f"from the other subjects alone: {listed(map(repr, lacking))}; check their label images"
            )

    def _images(self) -> Iterator[Image]:
        """The checked headers of the images of y."""
        return (row[0] for plan in self._plans if plan for row in plan.images if row[0])

    def _note_headers(self) -> None:
        """Note what the files say of themselves that the fit does not heed."""
        sides = {
            hemisphere(image.file, image.frame.structure): Path(image.file).name
            for image in self._images()
            if isinstance(image.frame, Surface)
        }
        others = [self._graph.path.name] if self._graph else []
        others += [self._files[column][0] for column in ("mask", "labels") if column in self._files]
        for file in others if sides else ():
            sides.setdefault(hemisphere(file), file)
        if {"left", "right"} <= sides.keys():
            self.notes.append(
                f"{sides['left']} is of the left hemisphere and {sides['right']} of the right, whose "
                "vertices are other places; fit each with its own mesh, unless the template is symmetric"
            )
        steps = sorted({image.interval for image in self._images() if image.interval})
        written = listed((f"{step:g} {unit}" for step, unit in steps), 4)
        if any(unit != "s" for _, unit in steps):
            self.notes.append(
                f"the images' fourth axis is fitted as time, but its headers give steps of {written}; if its "
                "volumes are not visits, save the one of interest as an image of its own"
            )
        elif len(steps) > 1:
            self.notes.append(
                f"time counts volumes, but by the headers they are {written} apart, so slopes and theta mean "
                "different things in different subjects; resample the series to one step, or give each "
                "volume a row with its time"
            )
        if steps:
            self._facts["Volumes"] = f"{written} apart, by the headers; slopes and steps are per volume"

    def _glance(self) -> list[Glance]:
        """Read a sample of the subjects, and note a background that no mask leaves out."""
        most = max((plan.visits * math.prod(plan.frame.stored) for plan in self._plans if plan), default=1)
        glances = {}
        for index in chosen(self._sizes, most * len(self._stacks)):
            with suppress(InputError):  # reading it for the fit raises this again
                glances[index] = Glance.at(self._scans.values(index, *self._resolved(index))[0])
        for index in [index for index, glance in glances.items() if glance.backgrounds][:1]:
            masked = any(self._scans.region_files(index, "mask"))
            self.notes.append(
                glances[index].doubt(self.names[index], self.time_labels(index), masked, self._noun)
            )
        return [glance for glance in glances.values() if glance.missing < 1]

    def _kind_ids(self, index: int, kinds: Array) -> Array:
        """(T, L) rows of the matrix. A kind outside a visit's mask has no data, so any row will do."""
        ids = self._ids[self._visits[index] : self._visits[index + 1]]
        if not self._by_label:
            return ids
        kinds = np.where(kinds, kinds, kinds.max(axis=1, keepdims=True))
        return np.take_along_axis(ids, np.searchsorted(self._labels, kinds), axis=1)

    def _design_uncached(self, ids: bytes, visits: int) -> Design:
        return self._columns.design(
            np.frombuffer(ids, np.int32).reshape(visits, -1), self._options.voxel_covariates
        )

    def _resolved(self, index: int) -> tuple[Plan, Labelled]:
        plan = self._plans[index] or self._scans.plan(index)
        return plan, self._scans.labelled(index, plan)

    def read(self, index: int) -> Subject:
        plan, labelled = self._resolved(index)
        y, voxel = self._scans.values(index, plan, labelled)
        for values in voxel:  # a voxel without its covariate is missing
            gaps = np.isnan(values)
            y[gaps], values[gaps] = np.nan, 0
        design = self._design(self._kind_ids(index, labelled.kinds).tobytes(), len(y))
        labels = labelled.labels if self._by_label else None
        if labels is not None or len(voxel):
            design = replace(design, labels=labels, voxel=voxel if len(voxel) else None)
        with self._scans.blaming(
            index, self._starts[index], "image", self._files["image"][self._starts[index]]
        ):
            graph = labelled.domain.graph if self._request.model.has_field else None
        times = self._visit_times[self._visits[index] : self._visits[index + 1]]
        return Subject(
            y,
            design,
            times=times,
            graph=graph,
            name=self.names[index],
            group=self.groups[index],
            nested_in=self.nests[index] if self.nests else None,
            locations=labelled.domain,
        )

    def frames(self) -> Iterator[ImageDomain]:
        return ((plan or self._scans.plan(index)).frame for index, plan in enumerate(self._plans))

    def domain(self, index: int) -> ImageDomain:
        """Where a subject's K locations lie in its images."""
        return self._resolved(index)[1].domain

    def inside(self, index: int) -> Array:
        """(T or 1, K or 1): whether each of a subject's locations is inside each visit's mask."""
        labelled = self._resolved(index)[1]
        return labelled.kinds != 0 if labelled.labels is None else (labelled.kinds != 0)[:, labelled.labels]

    def scratch_values(self) -> int:
        """About how many numbers the first pass of a common space keeps on the disk."""
        labelled = self._resolved(0)[1]
        rows = len(self._visit_times) * len(self._stacks) + len(self) * (labelled.labels is not None)
        return rows * len(labelled.domain)

    def wanted(self, index: int) -> Array:
        plan, labelled = self._resolved(index)
        absent = np.array([images[0] is None for images in plan.images])
        wanted = np.broadcast_to(
            absent[:, None] & self.inside(index), (plan.visits, len(labelled.domain))
        ).copy()
        if len(self._stacks) > 1 and absent.any():
            wanted &= ~np.isnan(self._scans.values(index, plan, labelled)[1]).any(axis=0)
        return wanted

    def locate(self, index: int, visit: int, location: int | None = None) -> str:
        row = visit if self._timed else 0
        when = f"time {self.time_labels(index)[visit]}" if self._timed else f"volume {visit + 1}"
        parts = [f"subject {self.names[index]!r}", when, self._files["image"][self._starts[index] + row]]
        plan, labelled = self._resolved(index)
        if location is not None and (image := plan.images[row][0]):
            parts.append(image.ordering(plan.frame).in_file(labelled.domain.sites[location]))
        return ", ".join(filter(None, parts))

    def _described_values(self) -> dict[str, str]:
        lines = {
            "Locations": "those of the earlier fit",
            "Missing": f"{self._unobserved:,} row(s) without an image",
        }
        if self._sizes:
            grids = {plan.frame.shape: plan.frame.stored for plan in self._plans if plan}
            grid = "a grid of " + " x ".join(map(str, min(grids.values())))
            frames = grid if len(grids) == 1 else f"{len(grids):,} grids"
            if self._noun == Surface.noun:
                frames = f"a surface of {span(min(grids)[0], max(grids)[0])}"
                frames += "" if self._graph else ", without its mesh (--graph)"
            within = " and ".join(name for name in ("mask", "labels") if any(self._files.get(name, ())))
            lines["Locations"] = (
                f"{span(min(self._sizes.values()), max(self._sizes.values()))} {self._noun} a subject, "
                f"{f'inside the {within}' if within else 'with no mask'}, on {frames}"
            )
        if self._by_label:
            names = self._scans.label_names(min(self._sizes)) if self._sizes else {}
            labels = (f"{label} {names.get(label, '')}".strip() for label in self._labels.tolist())
            lines["Locations"] += f"; labels {listed(labels, 200 if names else 12)}"
        elif any(self._files.get("labels", ())):
            lines["Locations"] += "; the labels only serve as a mask, since the design has no C(label)"
        if glances := self._glances:
            sample = "" if len(glances) == len(self) else f", in a sample of {len(glances)} subject(s)"
            low, high = min(glance.low for glance in glances), max(glance.high for glance in glances)
            lines["y"] = span(low, high, ".6g") + sample
            lines["Missing"] += (
                f"; {np.mean([glance.missing for glance in glances]):.1%} of the {self._noun}{sample}"
            )
        return {key: lines[key] for key in ("Locations", "y", "Missing") if key in lines}
