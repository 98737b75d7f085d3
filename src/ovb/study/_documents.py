"""A domain as a stored fit holds it: JSON, with arrays among its leaves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ovb.study._domain import Domain
from ovb.study._graph import Graph
from ovb.study._regions import Regions
from ovb.study._surface import Mesh, Surface
from ovb.study._volume import Volume


def _graph_document(graph: Graph | None) -> dict[str, Any] | None:
    if graph is None:
        return None
    matrix = graph.adjacency()
    return {"weights": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def _parse_graph(document: Mapping[str, Any] | None) -> Graph | None:
    if document is None:
        return None
    size = len(document["indptr"]) - 1
    parts = document["weights"], document["indices"], document["indptr"]
    return Graph.from_adjacency(sparse.csr_array(parts, shape=(size, size)))


def domain_document(domain: Domain) -> dict[str, Any]:
    """All that forecasts, files and figures need."""
    document: dict[str, Any] = {"kind": domain.kind, "grid": None, "voxels": None, "units": []}
    if isinstance(domain, Regions):
        graph = None if domain.numbered else _graph_document(domain.graph)
        return document | {
            "units": list(domain.units),
            "neighbours": graph,
            "points": domain.coordinates,
            "headers": list(domain.headers),
        }
    document["voxels"] = domain.sites.astype(np.int32)
    if isinstance(domain, Volume):
        grid = {"shape": list(domain.stored), "affine": domain.affine, "oriented": domain.oriented}
        return document | {"grid": grid | {"header": dict(domain.header)}}
    assert isinstance(domain, Surface)
    surface = {
        "shape": list(domain.stored),
        "extension": domain.extension,
        "structure": domain.structure,
        "mesh": domain.mesh and {"points": domain.mesh.points, "triangles": domain.mesh.triangles},
    }
    return document | {"surface": surface, "neighbours": _graph_document(domain.neighbours)}


def parse_domain(document: Mapping[str, Any]) -> Domain:
    """Keys that format 2 lacks are optional."""
    neighbours = _parse_graph(document.get("neighbours"))
    if document["voxels"] is None:
        return Regions(
            names=document["units"],
            neighbours=neighbours,
            points=document.get("points"),
            headers=tuple(document.get("headers", Regions.headers)),
            numbered=document["kind"].endswith("unnamed locations"),
        )
    frame: Domain
    if grid := document["grid"]:
        frame = Volume.of(tuple(grid["shape"]), grid["affine"], grid["oriented"], grid.get("header", {}))
    else:
        surface = document["surface"]
        frame = Surface(
            stored=tuple(surface["shape"]),
            extension=surface["extension"],
            structure=surface["structure"],
            mesh=surface["mesh"] and Mesh(**surface["mesh"]),
            neighbours=neighbours,
        )
    mask = np.zeros(frame.shape, bool)
    mask.ravel()[document["voxels"]] = True
    return frame.within(mask)
