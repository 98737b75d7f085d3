"""Saved fits: a NumPy archive of plain arrays and one JSON document. Loading runs no code.

The document describes a tree of the classes in `_classes`, by their names here and their fields. So renaming
a stored field changes the format: raise FORMAT and convert the older document in `_upgrade`.
"""

import dataclasses
import json
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ovb._atomic import atomic_path
from ovb._errors import InputError
from ovb._options import FitOptions
from ovb._types import Array

FORMAT = 1


@cache
def _classes() -> dict[str, type]:
    from ovb._posterior import Cluster, Estimate, Marginals, Posterior
    from ovb._priors import Priors
    from ovb.data._graph import Graph
    from ovb.data._subject import Design, Subject
    from ovb.inference._online import StructuredStream
    from ovb.inference._passes import Anchor
    from ovb.inference._reading import Roster
    from ovb.inference.mean_field._globals import Totals
    from ovb.inference.mean_field._online import MeanFieldStream
    from ovb.mixture._bound import Mixture
    from ovb.mixture._components import Components, Statistics
    from ovb.mixture._sticks import Sticks
    from ovb.models._summary import Summary
    from ovb.models._temporal import Series
    from ovb.models.mean_field._expected import Expected

    results = (Posterior, Cluster, Estimate, Marginals, Priors)
    mixtures = (Anchor, Mixture, Components, Statistics, Sticks)
    streams = (StructuredStream, Roster, Summary, Series, Subject, Design, Graph)
    return {
        kind.__name__: kind for kind in (*results, *mixtures, *streams, MeanFieldStream, Totals, Expected)
    }


@cache
def _stored_fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


class _Writer:
    """Arrays go into one pool for each dtype, so that thousands of summaries make only a few members."""

    def __init__(self) -> None:
        self.pools: dict[str, list[Array]] = {}
        self._sizes: dict[str, int] = {}
        self._placed: dict[int, tuple[Array, dict[str, Any]]] = {}

    def _array(self, array: Array) -> dict[str, Any]:
        if id(array) not in self._placed:
            pool = array.dtype.str[1:]
            start = self._sizes.get(pool, 0)
            self.pools.setdefault(pool, []).append(array.ravel())
            self._sizes[pool] = start + array.size
            self._placed[id(array)] = array, {"array": [pool, start, *array.shape]}
        return self._placed[id(array)][1]

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": [self.encode(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, FitOptions):
            return {"options": value.model_dump(mode="json")}
        return {
            type(value).__name__: {
                name: self.encode(getattr(value, name)) for name in _stored_fields(value.__class__)
            }
        }


def _decode(node: Any, pools: dict[str, Array]) -> Any:
    if isinstance(node, list):
        return [_decode(item, pools) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        pool, start, *shape = content
        return pools[pool][start : start + int(np.prod(shape))].reshape(shape)
    if kind == "tuple":
        return tuple(_decode(content, pools))
    if kind == "options":
        return FitOptions.parse(content)
    values = {name: _decode(item, pools) for name, item in content.items()}
    if kind == "dict":
        return values
    return _classes()[kind](**values)


def _upgrade(document: dict[str, Any], path: Path) -> Any:
    if document["format"] != FORMAT:
        raise InputError(
            f"{path}: saved in format {document['format']}, which needs a newer ovb than this one"
        )
    return document["content"]


def write(path: Path, content: dict[str, Any]) -> None:
    writer = _Writer()
    document = json.dumps({"format": FORMAT, "content": writer.encode(content)}, separators=(",", ":"))
    members: dict[str, Any] = {pool: np.concatenate(parts) for pool, parts in writer.pools.items()}
    with atomic_path(path) as scratch, scratch.open("wb") as handle:
        np.savez(handle, document=np.frombuffer(document.encode(), np.uint8), **members)


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as archive:
            pools = {name: archive[name] for name in archive.files}
        return _decode(_upgrade(json.loads(pools.pop("document").tobytes()), path), pools)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, RecursionError, zipfile.BadZipFile):
        raise InputError(f"{path}: not a fit saved by ovb, or damaged") from None
