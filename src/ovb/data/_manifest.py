"""A manifest of images. Headers, masks and labels are checked at once; voxels are read when asked for."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from ovb._errors import InputError
from ovb._types import Array
from ovb.data._base import DataOptions, ModelNeeds, Outline, Study, used_levels
from ovb.data._images import MAX_VALUES, Grid, Image, open_image
from ovb.data._layout import Layout, as_labels, as_mask
from ovb.data._subject import Design, Subject
from ovb.data._tables import MISSING, TableFile
from ovb.data._terms import MAX_COEFFICIENTS
from ovb.kernels._reduce import has_infinity

Regions = tuple[tuple[str, str], ...]  # (mask, labels) files: one pair, or one for each visit


@dataclass(frozen=True, slots=True)
class _Plan:
    """A subject's checked files."""

    grid: Grid
    images: tuple[tuple[Image, ...], ...]  # for each row: y, then the voxel covariates
    regions: Regions
    visits: int


class Manifest(Study):
    def __init__(self, table: TableFile, model: ModelNeeds, options: DataOptions, seen: Outline) -> None:
        labelled = "labels" in table.names and any(cell not in MISSING for cell in table.head("labels"))
        super().__init__(table, model, options, "0 + C(time):C(label)" if labelled else "0 + C(time)")
        if options.graph is not None:
            raise InputError(f"{self.path}: --graph is for long tables; images take --neighbours")
        self._timed = "time" in table.names
        self._stacks = [
            "image",
            *(self._column_for(n, "--voxel-covariates") for n in options.voxel_covariates),
        ]
        implied = {"time": not self._timed, "label": "labels" in table.names}
        sources = {
            name: name if implied.get(name) else self._column_for(name, "the formula")
            for name in sorted(self._formula.variables)
        }
        self._by_label = implied["label"] and "label" in sources
        covariates = {column for column in sources.values() if not implied.get(column)}
        cells = self._read_rows(covariates)
        self._open = lru_cache(16)(self._open_uncached)
        self._layout = lru_cache(2)(self._layout_uncached)
        self._design = lru_cache(64)(self._design_uncached)
        self._plans: list[_Plan | None] = []
        present, visits = [], []
        for index, name in enumerate(self.names):
            plan = None if name in seen.visits else self._plan(index)
            self._plans.append(plan)
            present.append(self._layout_of(index, plan).kinds if plan else np.zeros((1, 0), int))
            visits.append(
                plan.visits if plan else len(self._places(index)) if self._timed else seen.visits[name]
            )
        labels = {*seen.labels, *np.concatenate([kinds.ravel() for kinds in present]).tolist()} - {0}
        self._labels = np.array(sorted(labels) if self._by_label else [1])
        self.outline = Outline(dict(zip(self.names, visits, strict=True)), self._labels.tolist())
        self._build_design(sources, cells, np.array(visits))
        if not seen.visits:
            self._require_identified(
                self._columns.own, (self._kind_ids(*pair) for pair in enumerate(present))
            )
        self.identity |= {"voxel_covariates": ",".join(options.voxel_covariates)}
        if self._has_field:
            self.identity |= {"neighbours": options.neighbours, "decay": options.decay}

    def _read_rows(self, covariates: set[str]) -> dict[str, pd.Categorical]:
        """Keep the rows that have an image, sorted by subject and time."""
        files = {*self._stacks, *({"mask", "labels"} & set(self._table.names))}
        wanted = files | covariates | ({"subject", "time", "group"} & set(self._table.names))
        parts = [chunk.astype(object) for chunk in self._table.chunks(sorted(wanted))]
        frame = pd.concat(parts) if parts else pd.DataFrame(columns=sorted(wanted))
        everyone = frame["subject"].unique().tolist()
        frame = frame[~frame["image"].isin(MISSING)]
        if frame.empty:
            raise InputError(f"{self.path}: the manifest names no image")
        rows = frame.index.to_numpy()
        self._require((frame["subject"] == "").to_numpy(), rows, "subject")
        observed = set(frame["subject"])
        self.names = tuple(name for name in everyone if name in observed)
        self._note_left_out([name for name in everyone if name and name not in observed])
        subjects = pd.Index(self.names, dtype=object).get_indexer(frame["subject"])
        cells = {name: used_levels(*pd.factorize(frame[name])) for name in wanted - files | covariates}
        self.groups = self._groups(cells.get("group"), subjects, rows)
        times = self._times(cells["time"], rows) if self._timed else np.zeros(len(rows))
        order = np.lexsort((times, subjects))
        subjects, self._row_times, self._rows = subjects[order], times[order], rows[order]
        for place in np.flatnonzero((np.diff(subjects) == 0) & (np.diff(self._row_times) == 0))[:1]:
            when = f", time {self._row_times[place]:g}" if self._timed else ""
            advice = "" if self._timed else "; to give each visit a row, add a column 'time'"
            repeated = f"subject {self.names[subjects[place]]!r}{when} is repeated"
            raise self._fault(self._rows[place + 1], f"{repeated} (see row {self._rows[place]}){advice}")
        self._starts = np.searchsorted(subjects, np.arange(len(self) + 1)).tolist()
        self._files = {
            name: ["" if cell in MISSING else cell for cell in frame[name].to_numpy()[order]]
            for name in files
        }
        self._folder = self.path.absolute().parent
        return {name: column[order] for name, column in cells.items()}

    def _build_design(self, sources: dict[str, str], cells: dict[str, pd.Categorical], visits: Array) -> None:
        """One row of X for each visit and label."""
        self._first_visit = np.concatenate([[0], np.cumsum(visits)])
        places = np.arange(len(self._rows)) if self._timed else np.repeat(np.arange(len(self)), visits)
        steps = np.arange(len(places)) - np.repeat(self._first_visit[:-1], visits)
        self._visit_times = self._row_times if self._timed else steps + 1.0
        count = len(self._labels)
        if count > 16 * MAX_COEFFICIENTS:
            raise InputError(f"{self.path}: the label images hold {count:,} labels; the limit is 4,096")
        variables = {}
        for name, column in sources.items():
            if column == "time":
                variables[name] = self._visit_times.repeat(count)
            elif column == "label" and self._by_label:
                variables[name] = np.tile(self._labels.astype(float), len(places))
            else:
                variables[name] = self._covariate(name, cells[column], self._rows)[places.repeat(count)]
        self._columns = self._design_rows(variables, self._rows[places].repeat(count))
        self._ids = self._columns.ids.reshape(-1, count)
        self.coefficients += self._options.voxel_covariates
        if len(set(self.coefficients)) < len(self.coefficients):
            raise InputError(f"{self.path}: a voxel covariate is named twice, or also stands in the formula")

    def _places(self, index: int) -> range:
        return range(self._starts[index], self._starts[index + 1])

    @contextmanager
    def _blaming(self, index: int, place: int, column: str, file: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = f"subject {self.names[index]!r}, {column} {file}: {error}"
            raise self._fault(self._rows[place], cause) from None

    def _open_uncached(self, cell: str) -> Image:
        path = self._folder / cell
        if "\\" in cell or not cell.isascii():  # a manifest from Windows, or file names from macOS
            spellings = (cell, cell.replace("\\", "/"), unicodedata.normalize("NFD", cell).replace("\\", "/"))
            path = next(filter(Path.exists, map(self._folder.joinpath, spellings)), path)
        return open_image(str(path))

    def _plan(self, index: int) -> _Plan:
        places = self._places(index)
        opened: dict[tuple[str, int], Image] = {}
        for column, files in self._files.items():
            for place in places:
                if files[place]:
                    with self._blaming(index, place, column, files[place]):
                        opened[column, place] = self._open(files[place])
                elif column in self._stacks:
                    raise self._fault(self._rows[place], f"the voxel covariate {column} is missing")
        order = sorted(opened, key=lambda key: (key[0] != "image", key))
        # The file that says most about its geometry is the one that the others must match.
        first = min(order, key=lambda key: (not opened[key].grid.oriented, opened[key].grid.affine is None))
        grid, volumes = opened[first].grid, 1 if self._timed else opened["image", places[0]].volumes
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
        images = tuple(tuple(opened[column, place] for column in self._stacks) for place in places)
        regions = tuple(zip(*(self._region_files(index, name) for name in ("mask", "labels")), strict=True))
        return _Plan(grid, images, regions[:1] if len(set(regions)) == 1 else regions, volumes * len(places))

    def _region_files(self, index: int, column: str) -> list[str]:
        """A subject that names one mask, or one label image, may leave it blank at its other visits."""
        files = [self._files[column][place] if column in self._files else "" for place in self._places(index)]
        given = set(files) - {""}
        if "" in files and (len(given) > 1 or (not given and column == "labels" and self._by_label)):
            raise self._fault(self._rows[self._starts[index] + files.index("")], f"{column} is missing")
        return [file or next(iter(given), "") for file in files]

    def _layout_uncached(self, grid: Grid, regions: Regions) -> Layout:
        volumes = []
        for visit, files in enumerate(regions):
            volume = None
            for column, file in zip(("mask", "labels"), files, strict=True):
                try:
                    if file:
                        found = (as_mask if column == "mask" else as_labels)(self._open(file).volume(grid))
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
        ids = self._ids[self._first_visit[index] : self._first_visit[index + 1]]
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

    def read(self, index: int) -> Subject:
        plan, layout = self._resolved(index)
        dtype = np.float32 if all(image.fits_single for row in plan.images for image in row) else np.float64
        y = np.empty((plan.visits, layout.size), dtype)
        voxel = np.empty((len(self._stacks) - 1, *y.shape), dtype)
        for visit, (place, images) in enumerate(zip(self._places(index), plan.images, strict=True)):
            span = slice(visit, visit + images[0].volumes)
            for column, image, stack in zip(self._stacks, images, [y, *voxel], strict=True):
                with self._blaming(index, place, column, self._files[column][place]):
                    out = stack[span]
                    image.read_into(out[: image.volumes], plan.grid, layout.mask)
                    out[image.volumes :] = out[0]
                    if len(layout.kinds) > 1 and layout.labels is not None:
                        out[:, (layout.kinds[visit] == 0)[layout.labels]] = np.nan
                    if has_infinity(out):
                        raise InputError("it has infinite values; mark missing voxels with NaN")
        for values in voxel:  # a voxel without its covariate is missing
            gaps = np.isnan(values)
            y[gaps], values[gaps] = np.nan, 0
        design = self._design(self._kind_ids(index, layout.kinds).tobytes(), plan.visits)
        labels = layout.labels if self._by_label else None
        if labels is not None or len(voxel):
            design = replace(design, labels=labels, voxel=voxel if len(voxel) else None)
        with self._blaming(index, self._starts[index], "image", self._files["image"][self._starts[index]]):
            graph = layout.graph if self._has_field else None
        times = self._visit_times[self._first_visit[index] : self._first_visit[index + 1]]
        return Subject(y, design, times=times, graph=graph, name=self.names[index], group=self.groups[index])

    def layout(self, index: int) -> Layout:
        """Where a subject's K locations lie in its images."""
        return self._resolved(index)[1]


class _RegionError(Exception):
    """A fault in a cached layout, which does not know whose it is: (visit, column, file, cause)."""
