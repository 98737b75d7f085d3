"""Surfaces, cluster enhancement and large maps: `python benchmarks/surfaces.py [PART ...]`.

The real studies come from the folder OVB_TEST_DATA. `thalamus`, `scores` and `tfce_speed` need nilearn.
"""

import json
import multiprocessing
import sys
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from maps import contrasts, drawn, maps_of
from parts import main, real_file
from scipy import ndimage, stats
from scipy.spatial import ConvexHull
from threadpoolctl import threadpool_limits
from timing import command, in_turns, scratch, timed

from ovb import OnlineVB, Subject, read_study
from ovb.output._record import peak_memory
from ovb.runs._run import run_fit
from ovb.study._surface import Mesh

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from meshes import load_overlay, save_gal, save_mesh, save_overlay

FACES = ndimage.generate_binary_structure(3, 1)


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
    """100 synthetic subjects with 3 visits on 163,842 vertices: CPU s, when warm"""
    for suffix in (".mgh", ".func.gii"):
        with scratch() as folder:
            works = [partial(read_overlays, write_cortex(folder, suffix))]
            works += [partial(fit_cortex, folder, model) for model in ("regression", "spatial")]
            (reading, _), *fits = in_turns(works, 1)
        for seconds, posterior in fits:
            yield {
                "files": suffix,
                "model": posterior.model,
                "reading": reading,
                "fit": seconds,
                "ratio": seconds / reading,
                "converged": posterior.converged,
            }


def write_thalamus(folder):
    """The study as GIFTI and as a long table. Returns each form's table and graph, and the values."""
    source = real_file("thalamus/manifest.csv")
    table, mesh = pd.read_csv(source), source.with_name("mesh.surf.gii")
    values = np.array([load_overlay(source.with_name(name)) for name in table.image])
    for name, row in zip(table.subject, values, strict=True):
        save_overlay(folder / f"{name}.shape.gii", row)
    table.assign(image=table.subject + ".shape.gii").to_csv(folder / "gifti.csv", index=False)
    long = table.loc[table.index.repeat(values.shape[1]), ["subject", "group"]]
    long = long.assign(time=1, unit=np.tile(np.arange(values.shape[1]), len(values)), y=values.ravel())
    long.to_csv(folder / "long.csv", index=False)
    save_gal(folder / "mesh.gal", values.shape[1], nib.load(mesh).agg_data("triangle"))
    forms = {"table": (folder / "long.csv", folder / "mesh.gal"), "MGH": (source, mesh)}
    return forms | {"GIFTI": (folder / "gifti.csv", mesh)}, values, (table.group == "control").to_numpy()


def thalamus():
    """The spatial model in a common space: largest differences from the long table, and from SciPy"""
    from nilearn.surface import SurfaceImage

    settings = {"model": "spatial", "formula": "1", "common_space": True, "tfce": True, "threads": 1}
    settings["trace_error"] = 0.5  # rho is so near 1 that the default takes a probe for every vertex
    with scratch() as folder:
        forms, values, control = write_thalamus(folder)
        welch = stats.ttest_ind(values[control], values[~control], equal_var=False).statistic
        first = None
        for form, (data, graph) in forms.items():
            fit = run_fit(data, folder / form, settings | {"graph": graph, "resamples": 199}).estimator
            found = fit.effect_maps_["Intercept", "control - cocaine"]
            effects = np.array([(row.estimate, row.se) for row in fit.posterior_.effects])
            first = first or (found, effects, fit.posterior_.shared["tau"].mean)
            opened = None
            if form != "table":
                file = pd.read_csv(folder / form / "effect-maps/index.csv").z.iloc[-1]
                image = SurfaceImage({"left": graph}, {"left": folder / form / "effect-maps" / file})
                opened = np.allclose(image.data.parts["left"].ravel(), found.z, atol=1e-5)
            yield {
                "form": form,
                "effects, in SE": f"{np.max(np.abs(effects - first[1]) / first[1][:, 1:]):.1e}",
                "tau, relative": f"{abs(fit.posterior_.shared['tau'].mean / first[2] - 1):.1e}",
                "p_fwe": np.abs(found.p_fwe - first[0].p_fwe).max(),
                "p_tfce": np.abs(found.p_tfce - first[0].p_tfce).max(),
                "Welch's t": f"{np.abs(found.t - welch).max():.1e}",
                "peak": found.space.named(found.peaks[0]),
                "opens in nilearn": opened,
            }


def scores():
    """TFCE scores of the contrasts' mean, against nilearn's sum over 1,000 thresholds of the map's z"""
    from nilearn.mass_univariate._utils import calculate_tfce

    found = maps_of(contrasts(), "all", resamples=19, tfce=True)["Intercept"]
    step = np.nanmax(np.abs(found.z)) / 1000
    volume = np.nan_to_num(found.space.filled(found.z)).astype(float)
    theirs = step * calculate_tfce(volume[..., None], FACES, dh=step).ravel()[found.space.sites]
    for least in (0, 1, 2):
        chosen = np.abs(found.z) >= least
        gaps = np.abs(found.tfce - theirs)[chosen]
        relative = gaps / np.maximum(np.abs(theirs[chosen]), 1e-9)
        yield {
            "|z| from": least,
            "median, relative": np.median(relative),
            "largest, relative": relative.max(),
            "largest, of the top score": gaps.max() / np.abs(theirs).max(),
        }


def null(draws=200):
    """Random halves, with 19 resamples: the share of maps with any finding at 5%"""
    folder = real_file("thalamus")
    surface = read_study(folder / "manifest.csv", "regression", formula="1", graph=folder / "mesh.surf.gii")
    for name, subjects in (("thalamus", [source() for source in surface]), ("contrasts", contrasts())):
        rng, least = np.random.default_rng(0), []
        for seed in range(draws):
            found = maps_of(drawn(subjects, rng), "b - a", seed, 19, tfce=True)["Intercept"]
            least.append((np.nanmin(found.p_tfce), np.nanmin(found.p_fwe)))
        enhanced, pointwise = np.mean(np.array(least) <= 0.05, axis=0)
        yield {"study": name, "draws": draws, "TFCE": enhanced, "each location": pointwise}


def patches(draws=20):
    """A cube planted in a random half of the contrasts: the share of its voxels found at 5%"""
    subjects = contrasts()
    domain, deviation = subjects[0].domain, np.vstack([each.y for each in subjects]).std(axis=0, ddof=1)
    for side, size in ((13, 1.25), (3, 2.5)):
        cube = np.zeros(domain.shape, bool)
        cube[tuple(slice((length - side) // 2, (length + side) // 2) for length in domain.shape)] = True
        inside = cube.ravel()[domain.sites]
        rng, shares = np.random.default_rng(0), []
        for seed in range(draws):
            copies = drawn(subjects, rng)
            for subject in copies:
                subject.y = subject.y + np.float32(size * (subject.group == "b")) * deviation * inside
            found = maps_of(copies, "b - a", seed, 99, tfce=True)["Intercept"]
            shares.append([np.mean(p[inside] <= 0.05) for p in (found.p_tfce, found.p_fwe)])
        enhanced, pointwise = np.mean(shares, axis=0)
        yield {"voxels": inside.sum(), "SDs": size, "TFCE": enhanced, "each voxel": pointwise}


def _ours(count):
    """The contrasts' 30 subjects, or more that repeat them with noise. They are made one at a time."""
    real = contrasts()

    def subject(index):
        own = real[index % len(real)]
        noise = np.random.default_rng(index).standard_normal(own.y.shape, np.float32) * (index >= len(real))
        return Subject(own.y + noise, own.design, name=str(index), locations=own.locations)

    with threadpool_limits(1):
        maps_of(real[:4], "all", resamples=19, tfce=True)  # loads the kernels
        seconds, _ = timed(
            lambda: maps_of([partial(subject, index) for index in range(count)], "all", tfce=True)
        )
    return seconds, peak_memory()


def _theirs(count, resamples=30):
    """Scaled to 1,000 resamples from fewer, whose cost is alike. It starts from an array in memory."""
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    source = real_file("contrasts/manifest.csv")
    masker = NiftiMasker(source.with_name("mask.nii.gz")).fit()
    y = masker.transform([source.with_name(name) for name in pd.read_csv(source).image[:count]])
    test = partial(permuted_ols, np.ones((count, 1)), y, model_intercept=False, masker=masker, tfce=True)
    with threadpool_limits(1):
        once, _ = timed(partial(test, n_perm=1))
        many, _ = timed(partial(test, n_perm=1 + resamples))
    return once + (many - once) * 999 / resamples, peak_memory()


def tfce_speed():
    """The contrasts' mean with 1,000 resamples, each in a process of its own"""
    for tool, run, count in (
        ("ovb", _ours, 30),
        ("nilearn", _theirs, 30),
        ("ovb", _ours, 300),
    ):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(run, [count])
        yield {"tool": tool, "subjects": count, "CPU s": seconds, "peak MB": memory}


def write_brains(folder, shape):
    """6 synthetic subjects with 3 visits, inside an ellipsoid. Returns the number of its voxels."""
    rng, rows = np.random.default_rng(0), []
    axes = np.ogrid[tuple(map(slice, shape))]
    inside = (
        sum(((axis - (side - 1) / 2) / (side / 2)) ** 2 for axis, side in zip(axes, shape, strict=True)) < 1
    )
    nib.Nifti1Image(inside.astype(np.uint8), np.eye(4)).to_filename(folder / "mask.nii")
    for subject in range(6):
        field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 1)
        field = field / field.std() + rng.normal(100)
        for visit in range(3):
            rows.append((f"s{subject}", f"g{subject % 2}", visit, f"{subject}_{visit}.nii", "mask.nii"))
            values = field + rng.normal(0.3 * visit, 0.1) + rng.standard_normal(shape, np.float32)
            nib.Nifti1Image(values, np.eye(4)).to_filename(folder / rows[-1][3])
    pd.DataFrame(rows, columns=["subject", "group", "time", "image", "mask"]).to_csv(
        folder / "data.csv", index=False
    )
    return int(inside.sum())


def large():
    """The whole `ovb fit --common-space` with 19 resamples, at 1 mm and at a tenth of the voxels"""
    options = "--model spatial --formula 1+time --common-space --resamples 19 --threads 1 --quiet"
    for shape in ((20, 20, 20), (65, 80, 66), (141, 172, 142)):  # the first compiles what is needed
        with scratch() as folder:
            voxels = write_brains(folder, shape)
            seconds, memory = command("fit", folder / "data.csv", *options.split(), "--out", folder / "fit")
            parts = json.loads((folder / "fit/run.json").read_text())["seconds"]
        yield {
            "voxels": voxels,
            "CPU s": seconds,
            "peak MB": memory,
            **{f"{name}, wall s": wall for name, wall in parts.items()},
        }


if __name__ == "__main__":
    main(__doc__, thalamus, cortex, scores, null, patches, tfce_speed, large)
