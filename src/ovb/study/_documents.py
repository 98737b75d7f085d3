"""A domain as a stored fit holds it: JSON, with arrays among its leaves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ovb.study._domain import Domain
from ovb.study._regions import Regions
from ovb.study._volume import Volume


def domain_document(domain: Domain) -> dict[str, Any]:
    """All that forecasts, files and figures need. That leaves out the neighbours of regions."""
    document: dict[str, Any] = {"kind": domain.kind, "grid": None, "voxels": None, "units": []}
    if isinstance(domain, Regions):
        return document | {"units": list(domain.units), "points": domain.coordinates}
    assert isinstance(domain, Volume)
    grid = {"shape": list(domain.stored), "affine": domain.affine, "oriented": domain.oriented}
    return document | {"grid": grid, "voxels": domain.sites.astype(np.int32)}


def parse_domain(document: Mapping[str, Any]) -> Domain:
    """Keys that format 2 lacks are optional."""
    if document["voxels"] is None:
        numbered = document["kind"].endswith("unnamed locations")
        return Regions(names=document["units"], points=document.get("points"), numbered=numbered)
    grid = document["grid"]
    frame = Volume.of(tuple(grid["shape"]), grid["affine"], grid["oriented"])
    mask = np.zeros(frame.shape, bool)
    mask.ravel()[document["voxels"]] = True
    return frame.within(mask)
