"""The images that a manifest names: checked by their headers, and read into a subject's arrays."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._neighbours import GraphFile
from ovb.data._options import DataOptions
from ovb.data.images._images import MAX_VALUES, Image, open_image
from ovb.data.images._masks import Labelled, as_labels, as_mask
from ovb.data.images._surfaces import label_names
from ovb.data.tables._table import Table
from ovb.data.tables._values import MissingCodes
from ovb.kernels._reduce import has_infinity
from ovb.study._domain import ImageDomain
from ovb.study._surface import Surface
from ovb.study._volume import Volume

MaskFiles = tuple[tuple[str, str], ...]  # (mask, labels) files: one pair, or one for each visit


@dataclass(frozen=True, slots=True)
class Plan:
    """A subject's checked files."""

    frame: ImageDomain
    images: tuple[tuple[Image | None, ...], ...]  # for each row: y, if it has one, then the voxel covariates
    regions: MaskFiles
    visits: int


class _RegionError(Exception):
    """A fault in a cached mask, which does not know whose it is: (visit, column, file, cause)."""


def _vagueness(image: Image) -> tuple[bool, bool]:
    """Least for a file that says where its voxels are, and most for one that gives not even their sides."""
    frame = image.frame
    return (not frame.oriented, frame.affine is None) if isinstance(frame, Volume) else (image.is_list, False)


@dataclass(eq=False)
class Scans:
    """A manifest's files. A place is a row's position, once rows are sorted by subject and time.

    Attributes:
        doubts: about masks that do not look like one, by file.
    """

    table: Table
    options: DataOptions
    missing: Mapping[str, MissingCodes]
    names: Sequence[str]  # of the subjects
    starts: list[int]  # each subject's first place
    rows: Array  # each place's row in the file
    files: dict[str, list[str]]  # by column and place
    stacks: list[str]  # the columns of y and the voxel covariates
    by_label: bool  # or labels only serve as a mask
    graph: GraphFile | None

    def __post_init__(self) -> None:
        self.doubts: dict[str, str] = {}
        self._timed = "time" in self.table.names
        self._folders = {name: self.table.source(name).path.absolute().parent for name in self.files}
        self._open = lru_cache(16)(self._open_uncached)
        self._labelled = lru_cache(2)(self._labelled_uncached)

    def _fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.table.path}, row {row}: {cause}")

    def _places(self, index: int) -> range:
        return range(self.starts[index], self.starts[index + 1])

    @contextmanager
    def blaming(self, index: int, place: int, column: str, file: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = f"subject {self.names[index]!r}, {column} {file}: {error}"
            raise self._fault(self.rows[place], cause) from None

    def path(self, column: str, cell: str) -> Path:
        folder = self._folders[column]
        path = folder / cell
        if "\\" in cell or not cell.isascii():  # a manifest from Windows, or file names from macOS
            spellings = (cell, cell.replace("\\", "/"), unicodedata.normalize("NFD", cell).replace("\\", "/"))
            path = next(filter(Path.exists, map(folder.joinpath, spellings)), path)
        return path

    def _open_uncached(self, column: str, cell: str) -> Image:
        return open_image(str(self.path(column, cell)))

    def plan(self, index: int) -> Plan:
        places = self._places(index)
        opened: dict[tuple[str, int], Image] = {}
        for column, files in self.files.items():
            for place in places:
                if files[place]:
                    with self.blaming(index, place, column, files[place]):
                        opened[column, place] = self._open(column, files[place])
        if not opened:
            raise self._fault(
                self.rows[places[0]],
                f"subject {self.names[index]!r} has no image to give its grid; name a mask",
            )
        if self.graph or any(isinstance(image.frame, Surface) for image in opened.values()):
            opened = {key: image.as_overlay() for key, image in opened.items()}
        order = sorted(opened, key=lambda key: (key[0] != "image", key))
        # The file that says most about its geometry is the one that the others must match.
        first = min(order, key=lambda key: _vagueness(opened[key]))
        frame = opened[first].frame
        with self.blaming(index, first[1], first[0], self.files[first[0]][first[1]]):
            if opened[first].is_list and self.graph:
                frame = replace(frame, stored=(self.graph.graph.size, 1, 1))
            self._require_graph_size(frame)
        volumes = 1 if self._timed or order[0][0] != "image" else opened[order[0]].volumes
        for column, place in order:
            image = opened[column, place]
            with self.blaming(index, place, column, self.files[column][place]):
                if cause := image.misfit(frame):
                    shared = "mesh" if isinstance(frame, Surface) else "grid"
                    raise InputError(f"not on the {shared} of {self.files[first[0]][first[1]]}: {cause}")
                if image.volumes not in (1, volumes if column in self.stacks else 1):
                    advice = "; without a column 'time', the fourth axis is time" if self._timed else ""
                    wanted = f"1 or {volumes}" if volumes > 1 and column in self.stacks else "1"
                    raise InputError(f"it has {image.volumes} volumes, not {wanted}{advice}")
                if math.prod(frame.shape) * len(places) > MAX_VALUES:
                    raise InputError(f"the subject's visits are past the limit of {MAX_VALUES:,} values")
        images = tuple(tuple(opened.get((column, place)) for column in self.stacks) for place in places)
        regions = tuple(zip(*(self.region_files(index, name) for name in ("mask", "labels")), strict=True))
        return Plan(frame, images, regions[:1] if len(set(regions)) == 1 else regions, volumes * len(places))

    def _require_graph_size(self, frame: ImageDomain) -> None:
        if self.graph and not isinstance(frame, Surface):
            raise InputError("it is a volume, which takes --neighbours; --graph is for surfaces and tables")
        if self.graph and len(frame) != self.graph.graph.size:
            raise InputError(
                f"it has {len(frame):,} vertices, but {self.graph.path.name} has {self.graph.graph.size:,}; "
                "give --graph the mesh that the overlays were sampled on"
            )

    def label_names(self, index: int) -> dict[int, str]:
        """The regions' names, where the subject's file of labels has them."""
        file = self.region_files(index, "labels")[0]
        return label_names(self._open("labels", file).file) if file else {}

    def region_files(self, index: int, column: str) -> list[str]:
        """A subject that names one mask, or one label image, may leave it blank at its other visits."""
        files = [self.files[column][place] if column in self.files else "" for place in self._places(index)]
        given = set(files) - {""}
        if "" in files and (len(given) > 1 or (not given and column == "labels" and self.by_label)):
            raise self._fault(
                self.rows[self.starts[index] + files.index("")],
                f"{column} is missing; fill it in, or delete the row",
            )
        return [file or next(iter(given), "") for file in files]

    def _region(self, frame: ImageDomain, column: str, file: str) -> Array:
        image = self._open(column, file)
        image = image.as_overlay() if isinstance(frame, Surface) else image
        if column == "labels":
            return as_labels(image.volume(frame), image.step)
        inside, doubt = as_mask(image.volume(frame), image.step)
        if doubt:
            self.doubts[file] = doubt
        return inside

    def _labelled_uncached(self, frame: ImageDomain, regions: MaskFiles) -> Labelled:
        volumes = []
        for visit, files in enumerate(regions):
            volume = None
            for column, file in zip(("mask", "labels"), files, strict=True):
                try:
                    if file:
                        found = self._region(frame, column, file)
                        found = found if self.by_label else found != 0
                        volume = found if volume is None else found * volume
                        if not volume.any():
                            raise InputError("no labelled voxel is inside the mask, so the mask is empty")
                except InputError as error:
                    raise _RegionError(visit, column, file, error) from None
            volumes += [] if volume is None else [volume]
        if isinstance(frame, Volume):
            frame = replace(frame, neighbours=self.options.neighbours, decay=self.options.decay)
        elif isinstance(frame, Surface) and self.graph:
            mesh = self.graph.mesh
            frame = replace(frame, mesh=mesh, neighbours=None if mesh else self.graph.graph)
        return Labelled.of(frame, volumes)

    def labelled(self, index: int, plan: Plan) -> Labelled:
        try:
            return self._labelled(plan.frame, plan.regions)
        except _RegionError as error:
            visit, column, file, cause = error.args
            with self.blaming(index, self.starts[index] + visit, column, file):
                raise cause from None

    def values(self, index: int, plan: Plan, labelled: Labelled) -> tuple[Array, Array]:
        """y and the voxel covariates."""
        single = all(image.fits_single for row in plan.images for image in row if image)
        y = np.empty((plan.visits, len(labelled.domain)), np.float32 if single else np.float64)
        voxel = np.empty((len(self.stacks) - 1, *y.shape), y.dtype)
        for visit, (place, images) in enumerate(zip(self._places(index), plan.images, strict=True)):
            for column, image, stack in zip(self.stacks, images, [y, *voxel], strict=True):
                out = stack[visit : visit + 1] if self._timed else stack
                if image is None:
                    out[:] = np.nan
                    continue
                with self.blaming(index, place, column, self.files[column][place]):
                    image.read_into(out[: image.volumes], labelled.domain)
                    out[image.volumes :] = out[0]
                    self.missing[column].hide(out)
                    if len(labelled.kinds) > 1 and labelled.labels is not None:
                        out[:, (labelled.kinds[visit] == 0)[labelled.labels]] = np.nan
                    if has_infinity(out):
                        raise InputError(
                            "it has infinite values; mask them, or give --missing inf --missing -inf"
                        )
        return y, voxel
