"""A manifest of images. Headers, masks and labels are checked at once; voxels are read when asked for."""

from __future__ import annotations

import math
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ovb._errors import InputError
from ovb._types import Array
from ovb.data._base import Request, Study
from ovb.data._images import MAX_VALUES, Grid, Image, open_image
from ovb.data._layout import Layout, as_labels, as_mask
from ovb.data._names import listed, span
from ovb.data._rows import Rows
from ovb.data._sample import Glance
from ovb.data._subject import Design, Subject
from ovb.data._table import Table
from ovb.data._terms import MAX_COEFFICIENTS
from ovb.data._values import MISSING
from ovb.kernels._reduce import has_infinity

Regions = tuple[tuple[str, str], ...]  # (mask, labels) files: one pair, or one for each visit


@dataclass(frozen=True, slots=True)
class _Plan:
    """A subject's checked files."""

    grid: Grid
    images: tuple[tuple[Image | None, ...], ...]  # for each row: y, if it has one, then the voxel covariates
    regions: Regions
    visits: int


class Manifest(Study):
    def __init__(self, table: Table, request: Request) -> None:
        labelled = "labels" in table.names and any(cell not in MISSING for cell in table.head("labels"))
        super().__init__(table, request, "0 + C(time):C(label)" if labelled else "0 + C(time)")
        options = request.options
        if options.graph is not None:
            raise InputError(f"{self.path}: --graph is for long tables; images take --neighbours")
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
        self._open = lru_cache(16)(self._open_uncached)
        self._layout = lru_cache(2)(self._layout_uncached)
        self._design = lru_cache(64)(self._design_uncached)
        self._doubts: dict[str, str] = {}  # by mask
        present = self._check_subjects()
        self._build_design({name: cells[order] for name, cells in variables.items()}, present)
        if not request.seen.visits and not request.recipe:
            self._require_identified(lambda: self._patterns(present), variables)
            if max(self._sizes.values()) <= len(self._columns.names):
                self._note_saturated(map(self._value_ids, range(len(self))), self._by_label)
        self._note_regions(present)
        self._glances = self._glance()
        self.identity |= {"voxel_covariates": ",".join(options.voxel_covariates)}
        if request.model.has_field:
            self.identity |= {"neighbours": options.neighbours, "decay": options.decay}

    def _arrange(self, rows: Rows, files: set[str]) -> Array:
        """Sort the rows by subject and time, and return the order."""
        times = rows.cells["time"] if self._timed else np.zeros(len(rows))
        order = np.lexsort((times, self._subjects))
        subjects, self._rows = self._subjects[order], rows.numbers[order]
        if self._timed:
            self._take_visits(rows, order, subjects)
        for place in np.flatnonzero((np.diff(subjects) == 0) & (np.diff(times[order]) == 0))[:1]:
            when = f", time {self._written_times[place]}" if self._timed else ""
            advice = "keep one" if self._timed else "to give each visit a row, add a column 'time'"
            repeated = f"subject {self.names[subjects[place]]!r}{when} is repeated"
            raise self._fault(self._rows[place + 1], f"{repeated} (see row {self._rows[place]}); {advice}")
        self._starts = np.searchsorted(subjects, np.arange(len(self) + 1)).tolist()
        self._files: dict[str, list[str]] = {name: rows.cells[name][order].tolist() for name in sorted(files)}
        self._folders = {name: self._table.source(name).path.absolute().parent for name in files}
        return order

    def _check_subjects(self) -> dict[int, Array]:
        """Open the headers, masks and labels of the new subjects, and return their `Layout.kinds`."""
        seen = self._request.seen
        self._plans = [None if name in seen.visits else self._plan(i) for i, name in enumerate(self.names)]
        present, self._sizes = {}, {}
        for index, plan in enumerate(self._plans):
            if plan:
                layout = self._layout_of(index, plan)
                present[index], self._sizes[index] = layout.kinds, layout.size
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

    def _build_design(self, by_row: dict[str, Any], present: dict[int, Array]) -> None:
        """One row of X for each visit and label."""
        count = len(self._labels)
        if count > 16 * MAX_COEFFICIENTS:
            raise InputError(f"{self.path}: the label images hold {count:,} labels; the limit is 4,096")
        if self._timed:
            self._refuse_irregular(self._by_label)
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
        layout = self.layout(index)
        labels = layout.labels if self._by_label else None
        return self._kind_ids(index, layout.kinds)[
            :, np.zeros(layout.size, int) if labels is None else labels
        ].ravel()

    def _note_regions(self, present: dict[int, Array]) -> None:
        for file, doubt in list(self._doubts.items())[:1]:
            others = f", like {len(self._doubts) - 1:,} more," if len(self._doubts) > 1 else ""
            self.notes.append(
                f"the mask {file}{others} is not one of 0 and 1: {doubt}; threshold it, or if it holds "
                "labels, put it in the column 'labels'"
            )
        for column in sorted({"mask", "labels"} & self._files.keys()):
            bare = [name for index, name in enumerate(self.names) if not self._region_files(index, column)[0]]
            if 0 < len(bare) < len(self):
                self.notes.append(
                    f"{len(bare):,} subject(s) have no {column} while the others do, so none of their "
                    f"voxels is left out by it: {listed(map(repr, bare))}; fill in the column {column!r}"
                )
        found = Counter(label for kinds in present.values() for label in np.unique(kinds).tolist())
        for label in [label for label in self._labels if self._by_label and found[label] < len(present)][:3]:
            lacking = [self.names[index] for index, kinds in present.items() if label not in kinds]
            self.notes.append(
                f"label {label} is absent from {len(lacking):,} subject(s), whose coefficients for it come "
                f"from the other subjects alone: {listed(map(repr, lacking))}; check their label images"
            )

    def _glance(self) -> list[Glance]:
        """Read a few subjects, at most one in 20, and note a background that no mask leaves out."""
        # Subjects without a mask, and then those with the largest, are the likeliest to have one.
        order = sorted(self._sizes, key=lambda index: -self._sizes[index])
        glances = {}
        for index in order[:: max(len(order) // 3, 20)][:3]:
            with suppress(InputError):  # reading it for the fit raises this again
                glances[index] = Glance.at(self._values(index)[0])
        for index, glance in glances.items():
            if glance.background:
                value, share = glance.background
                masked = any(self._region_files(index, "mask"))
                fix = "give a tighter mask" if masked else "name a mask in the column 'mask'"
                self.notes.append(
                    f"{share:.0%} of the voxels of subject {self.names[index]!r} are {value:.9g} at every "
                    f"visit, and are fitted as data; if that is background, {fix}, or give --missing "
                    f"image={value:.17g}"
                )
                break
        return [glance for glance in glances.values() if glance.missing < 1]

    def _places(self, index: int) -> range:
        return range(self._starts[index], self._starts[index + 1])

    @contextmanager
    def _blaming(self, index: int, place: int, column: str, file: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = f"subject {self.names[index]!r}, {column} {file}: {error}"
            raise self._fault(self._rows[place], cause) from None

    def _open_uncached(self, column: str, cell: str) -> Image:
        folder = self._folders[column]
        path = folder / cell
        if "\\" in cell or not cell.isascii():  # a manifest from Windows, or file names from macOS
            spellings = (cell, cell.replace("\\", "/"), unicodedata.normalize("NFD", cell).replace("\\", "/"))
            path = next(filter(Path.exists, map(folder.joinpath, spellings)), path)
        return open_image(str(path))

    def _plan(self, index: int) -> _Plan:
        places = self._places(index)
        opened: dict[tuple[str, int], Image] = {}
        for column, files in self._files.items():
            for place in places:
                if files[place]:
                    with self._blaming(index, place, column, files[place]):
                        opened[column, place] = self._open(column, files[place])
        if not opened:
            raise self._fault(
                self._rows[places[0]],
                f"subject {self.names[index]!r} has no image to give its grid; name a mask",
            )
        order = sorted(opened, key=lambda key: (key[0] != "image", key))
        # The file that says most about its geometry is the one that the others must match.
        first = min(order, key=lambda key: (not opened[key].grid.oriented, opened[key].grid.affine is None))
        grid = opened[first].grid
        volumes = 1 if self._timed or order[0][0] != "image" else opened[order[0]].volumes
        for column, place in order:
            image = opened[column, place]
            with self._blaming(index, place, column, self._files[column][place]):
                if cause := grid.difference(image.grid):
                    raise InputError(f"not on the grid of {self._files[first[0]][first[1]]}: {cause}")
                if image.volumes not in (1, volumes if column in self._stacks else 1):
                    advice = "; without a column 'time', the fourth axis is time" if self._timed else ""
                    wanted = f"1 or {volumes}" if volumes > 1 and column in self._stacks else "1"
                    raise InputError(f"it has {image.volumes} volumes, not {wanted}{advice}")
                if math.prod(grid.shape) * len(places) > MAX_VALUES:
                    raise InputError(f"the subject's visits are past the limit of {MAX_VALUES:,} values")
        images = tuple(tuple(opened.get((column, place)) for column in self._stacks) for place in places)
        regions = tuple(zip(*(self._region_files(index, name) for name in ("mask", "labels")), strict=True))
        return _Plan(grid, images, regions[:1] if len(set(regions)) == 1 else regions, volumes * len(places))

    def _region_files(self, index: int, column: str) -> list[str]:
        """A subject that names one mask, or one label image, may leave it blank at its other visits."""
        files = [self._files[column][place] if column in self._files else "" for place in self._places(index)]
        given = set(files) - {""}
        if "" in files and (len(given) > 1 or (not given and column == "labels" and self._by_label)):
            raise self._fault(
                self._rows[self._starts[index] + files.index("")],
                f"{column} is missing; fill it in, or delete the row",
            )
        return [file or next(iter(given), "") for file in files]

    def _region(self, grid: Grid, column: str, file: str) -> Array:
        image = self._open(column, file)
        if column == "labels":
            return as_labels(image.volume(grid), image.step)
        inside, doubt = as_mask(image.volume(grid), image.step)
        if doubt:
            self._doubts[file] = doubt
        return inside

    def _layout_uncached(self, grid: Grid, regions: Regions) -> Layout:
        volumes = []
        for visit, files in enumerate(regions):
            volume = None
            for column, file in zip(("mask", "labels"), files, strict=True):
                try:
                    if file:
                        found = self._region(grid, column, file)
                        found = found if self._by_label else found != 0
                        volume = found if volume is None else found * volume
                        if not volume.any():
                            raise InputError("no labelled voxel is inside the mask, so the mask is empty")
                except InputError as error:
                    raise _RegionError(visit, column, file, error) from None
            volumes += [] if volume is None else [volume]
        return Layout.of(grid, volumes, self._options.neighbours, self._options.decay)

    def _layout_of(self, index: int, plan: _Plan) -> Layout:
        try:
            return self._layout(plan.grid, plan.regions)
        except _RegionError as error:
            visit, column, file, cause = error.args
            with self._blaming(index, self._starts[index] + visit, column, file):
                raise cause from None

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

    def _resolved(self, index: int) -> tuple[_Plan, Layout]:
        plan = self._plans[index] or self._plan(index)
        return plan, self._layout_of(index, plan)

    def _values(self, index: int) -> tuple[Array, Array, Layout]:
        """y, the voxel covariates, and where they lie."""
        plan, layout = self._resolved(index)
        single = all(image.fits_single for row in plan.images for image in row if image)
        y = np.empty((plan.visits, layout.size), np.float32 if single else np.float64)
        voxel = np.empty((len(self._stacks) - 1, *y.shape), y.dtype)
        for visit, (place, images) in enumerate(zip(self._places(index), plan.images, strict=True)):
            for column, image, stack in zip(self._stacks, images, [y, *voxel], strict=True):
                out = stack[visit : visit + 1] if self._timed else stack
                if image is None:
                    out[:] = np.nan
                    continue
                with self._blaming(index, place, column, self._files[column][place]):
                    image.read_into(out[: image.volumes], plan.grid, layout.mask)
                    out[image.volumes :] = out[0]
                    self._missing[column].hide(out)
                    if len(layout.kinds) > 1 and layout.labels is not None:
                        out[:, (layout.kinds[visit] == 0)[layout.labels]] = np.nan
                    if has_infinity(out):
                        raise InputError(
                            "it has infinite values; mask them, or give --missing inf --missing -inf"
                        )
        return y, voxel, layout

    def read(self, index: int) -> Subject:
        y, voxel, layout = self._values(index)
        for values in voxel:  # a voxel without its covariate is missing
            gaps = np.isnan(values)
            y[gaps], values[gaps] = np.nan, 0
        design = self._design(self._kind_ids(index, layout.kinds).tobytes(), len(y))
        labels = layout.labels if self._by_label else None
        if labels is not None or len(voxel):
            design = replace(design, labels=labels, voxel=voxel if len(voxel) else None)
        with self._blaming(index, self._starts[index], "image", self._files["image"][self._starts[index]]):
            graph = layout.graph if self._request.model.has_field else None
        times = self._visit_times[self._visits[index] : self._visits[index + 1]]
        return Subject(
            y,
            design,
            times=times,
            graph=graph,
            name=self.names[index],
            group=self.groups[index],
            locations=layout,
        )

    def grid(self, index: int) -> Grid:
        """The grid of a subject's images, from their headers alone."""
        return (self._plans[index] or self._plan(index)).grid

    def layout(self, index: int) -> Layout:
        """Where a subject's K locations lie in its images."""
        return self._resolved(index)[1]

    def wanted(self, index: int) -> Array:
        plan, layout = self._resolved(index)
        absent = np.array([images[0] is None for images in plan.images])
        wanted = np.broadcast_to(absent[:, None], (plan.visits, layout.size)).copy()
        if layout.labels is not None:
            wanted &= (layout.kinds != 0)[:, layout.labels]
        if len(self._stacks) > 1 and absent.any():
            wanted &= ~np.isnan(self._values(index)[1]).any(axis=0)
        return wanted

    def locate(self, index: int, visit: int, location: int | None = None) -> str:
        row = visit if self._timed else 0
        when = f"time {self.time_labels(index)[visit]}" if self._timed else f"volume {visit + 1}"
        parts = [f"subject {self.names[index]!r}", when, self._files["image"][self._starts[index] + row]]
        plan, layout = self._resolved(index)
        if location is not None and (image := plan.images[row][0]):
            place = location if layout.mask is None else np.flatnonzero(layout.mask)[location]
            parts.append(f"voxel {(image.grid if image.grid.oriented else plan.grid).stored_index(place)}")
        return ", ".join(filter(None, parts))

    def _described_values(self) -> dict[str, str]:
        lines = {
            "Locations": "those of the earlier fit",
            "Missing": f"{self._unobserved:,} row(s) without an image",
        }
        if self._sizes:
            grids = {plan.grid.stored for plan in self._plans if plan}
            grid = "a grid of " + " x ".join(map(str, min(grids)))
            within = " and ".join(name for name in ("mask", "labels") if any(self._files.get(name, ())))
            lines["Locations"] = (
                f"{span(min(self._sizes.values()), max(self._sizes.values()))} voxels a subject, "
                f"{f'inside the {within}' if within else 'with no mask'}, on "
                f"{grid if len(grids) == 1 else f'{len(grids):,} grids'}"
            )
        if self._by_label:
            lines["Locations"] += f"; labels {listed(self._labels, 12)}"
        if glances := self._glances:
            sample = f"in a sample of {len(glances)} subject(s)"
            low, high = min(glance.low for glance in glances), max(glance.high for glance in glances)
            lines["y"] = f"{span(low, high, '.6g')}, {sample}"
            lines["Missing"] += (
                f"; {np.mean([glance.missing for glance in glances]):.1%} of the voxels {sample}"
            )
        return {key: lines[key] for key in ("Locations", "y", "Missing") if key in lines}


class _RegionError(Exception):
    """A fault in a cached layout, which does not know whose it is: (visit, column, file, cause)."""
