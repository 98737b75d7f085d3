"""Surfaces, cluster enhancement and large maps: `python benchmarks/surfaces.py [PART ...]`.

The real studies come from the folder OVB_TEST_DATA. `thalamus`, `scores` and `tfce_speed` need nilearn.
"""

import sys
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from parts import main
from scipy.spatial import ConvexHull
from timing import in_turns, scratch

from ovb import OnlineVB, read_study
from ovb.study._surface import Mesh

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from meshes import save_mesh, save_overlay


def icosahedron(order):
    """Subdivided `order` times. As in fsaverage, new vertices follow the old, so neighbours lie far apart."""
    gold = (1 + 5**0.5) / 2
    points = np.array(
        [np.roll([0, a, b * gold], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)]
    )
    triangles = ConvexHull(points).simplices
    for _ in range(order):
        edges, numbers = np.unique(
            np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_inverse=True
        )
        corners = np.hstack([triangles, len(points) + numbers.reshape(-1, 3)])
        points = np.vstack([points, points[edges].mean(axis=1)])
        triangles = corners[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]].reshape(-1, 3)
    points *= 100 / np.linalg.norm(points, axis=1, keepdims=True)
    return Mesh(points.astype(np.float32), triangles.astype(np.int32))


def write_cortex(folder, suffix, subjects=100, smoothing=10):
    """Synthetic thickness at 3 visits: a level, a smooth field of SD 0.3 mm, and noise of SD 0.15 mm."""
    mesh, rng, rows = icosahedron(7), np.random.default_rng(0), []
    save_mesh(folder / "lh.sphere", mesh.points, mesh.triangles)
    weights = mesh.graph.adjacency().astype(np.float32)
    for subject in range(subjects):
        field = rng.standard_normal(len(mesh.points), np.float32)
        for _ in range(smoothing):
            field = (field + weights @ field) / (1 + np.diff(weights.indptr))
        field = rng.normal(2.5, 0.1) + 0.3 * field / field.std()
        for visit in range(3):
            rows.append((f"s{subject}", visit, f"{subject}_{visit}{suffix}"))
            save_overlay(folder / rows[-1][2], field - 0.02 * visit + rng.normal(0, 0.15, len(field)))
    pd.DataFrame(rows, columns=["subject", "time", "image"]).to_csv(folder / "data.csv", index=False)
    return [folder / row[2] for row in rows]


def fit_cortex(folder, model):
    study = read_study(folder / "data.csv", model, formula="1 + time", graph=folder / "lh.sphere")
    return OnlineVB(model, threads=1).fit(study).posterior_


def read_overlays(files):
    """With nibabel, in the files' own precision."""
    images = map(nib.load, files)
    return [
        (each.agg_data() if hasattr(each, "darrays") else np.asarray(each.dataobj)).sum() for each in images
    ]


def cortex():
    """100 synthetic subjects with 3 visits on 163,842 vertices: CPU s, the median of 3 interleaved rounds"""
    for suffix in (".mgh", ".func.gii"):
        with scratch() as folder:
            works = [partial(read_overlays, write_cortex(folder, suffix))]
            works += [partial(fit_cortex, folder, model) for model in ("regression", "spatial")]
            (reading, _), *fits = in_turns(works)
        for seconds, posterior in fits:
            yield {
                "files": suffix,
                "model": posterior.model,
                "reading": reading,
                "fit": seconds,
                "ratio": seconds / reading,
                "converged": posterior.converged,
            }


if __name__ == "__main__":
    main(__doc__, cortex)
