import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from command import ovb
from meshes import load_overlay, save_gal, save_mesh, save_overlay, sphere
from scipy import stats

from ovb import InputError, OnlineVB, read_study
from ovb.study._documents import parse_domain

DATA = Path(os.environ.get("OVB_TEST_DATA", "absent"))
POINTS, TRIANGLES = sphere(60)
PATCH = POINTS[:, 2] > 35
Y = np.random.default_rng(0).normal(size=(12, 3, 60)).astype(np.float32)
Y += np.float32(4 * PATCH * np.arange(3)[:, None])


def manifest(suffix, subjects=12, **columns):
    rows = []
    for subject, visit in np.ndindex(subjects, 3):
        name = f"s{subject}_{visit}{suffix}"
        save_overlay(name, Y[subject, visit], "CortexLeft")
        rows.append({"subject": f"s{subject}", "time": visit, "image": name} | columns)
    pd.DataFrame(rows).to_csv("data.csv", index=False)
    save_mesh("mesh.gii", POINTS, TRIANGLES)
    return "data.csv"


@pytest.mark.parametrize(
    ("suffix", "graph", "written"),
    [
        (".mgh", "mesh.gii", ".mgz"),
        (".mgz", "lh.pial", ".mgz"),
        (".func.gii", "mesh.gal", ".func.gii"),
        (".shape.gii", "mesh.gii", ".shape.gii"),
        (".thickness", "lh.pial", ".mgz"),
        (".nii.gz", "mesh.gii", ".nii.gz"),
    ],
)
def test_every_format_gives_the_vertices_in_order_and_gets_them_back(suffix, graph, written):
    manifest(suffix, 2)
    save_mesh("lh.pial", POINTS, TRIANGLES)
    save_gal("mesh.gal", 60, TRIANGLES)
    subject = read_study("data.csv", "spatial", graph=graph).read(1)
    assert (subject.y == Y[1]).all()
    edges = {(a, b) for triangle in TRIANGLES for a in triangle for b in triangle if a != b}
    assert set(zip(*subject.graph.adjacency().nonzero(), strict=True)) == edges
    assert subject.domain.write(Path(), "back", Y[0, 0]) == f"back{written}"
    assert (load_overlay(f"back{written}") == Y[0, 0]).all()


@pytest.mark.parametrize("name", ["all.mgh", "all.func.gii"])
def test_without_times_a_files_arrays_are_the_visits(name):
    save_overlay(name, Y[0])
    subject = read_study(pd.DataFrame({"subject": ["a"], "image": name}), "regression").read(0)
    assert (subject.y == Y[0]).all()


def test_a_surface_is_fitted_as_its_long_table_is_and_forecast_in_its_format():
    fit = "--model spatial --formula 1+time --common-space --resamples 99 --maps --quiet"
    assert ovb(f"fit {manifest('.func.gii')} --graph mesh.gii {fit} --out surface") == 0
    subject, time, unit = np.indices(Y.shape).reshape(3, -1)
    table = {
        "subject": [f"s{own}" for own in subject],
        "time": time,
        "unit": unit,
        "y": Y.ravel().astype(float),
    }
    pd.DataFrame(table).to_csv("long.csv", index=False)
    assert ovb(f"fit long.csv --graph mesh.gii {fit} --out table") == 0
    effects = [pd.read_csv(f"{folder}/effects.csv") for folder in ("surface", "table")]
    pd.testing.assert_frame_equal(*effects, rtol=1e-3, atol=1e-5)
    units = pd.read_csv("table/effect-maps/units.csv").query("term == 'time'")
    files = pd.read_csv("surface/effect-maps/index.csv").set_index("term").loc["time"]
    z = nib.load(f"surface/effect-maps/{files.z}")
    assert z.agg_data() == pytest.approx(units.z.to_numpy(), abs=1e-3)
    assert z.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    assert z.darrays[0].intent == nib.nifti1.intent_codes["z score"]
    peak = pd.read_csv("surface/effect-maps/peaks.csv").query("term == 'time'").iloc[0]
    assert peak.vertex == units.z.abs().argmax()
    assert [peak.x_mm, peak.y_mm, peak.z_mm] == pytest.approx(POINTS[peak.vertex], abs=1e-3)
    fields = pd.read_csv("table/maps/fields.csv").query("subject == 's3'")["mean"]
    assert load_overlay("surface/maps/s3_field.func.gii") == pytest.approx(fields.to_numpy(), abs=1e-3)
    assert OnlineVB.load("surface/posterior.npz").effect_maps_["time", "all"].peaks[0] == peak.vertex

    Path("new.csv").write_text("subject,time,image\ns0,0,s0_0.func.gii\ns0,1,\n")
    assert ovb("predict surface new.csv --graph mesh.gii --out ahead --quiet") == 0
    assert load_overlay("ahead/" + pd.read_csv("ahead/predictions.csv")["mean"][0]).shape == (60,)


@pytest.mark.parametrize("mask", ["cortex.label", "mask.mgh", "mask.shape.gii"])
def test_a_mask_takes_its_vertices_out_of_the_values_and_the_graph(mask):
    inside = POINTS[:, 2] < 20
    if mask.endswith(".label"):
        rows = "".join(f"{vertex} 0 0 0 0\n" for vertex in np.flatnonzero(inside))
        Path(mask).write_text(f"#!ascii label\n{inside.sum()}\n{rows}")
    else:
        save_overlay(mask, inside)
    subject = read_study(manifest(".mgh", 2, mask=mask), "spatial", graph="mesh.gii").read(0)
    assert (subject.y == Y[0][:, inside]).all()
    assert subject.graph.size == inside.sum()
    assert (np.isnan(subject.domain.image(subject.y[0]).get_fdata().ravel()) == ~inside).all()


@pytest.mark.parametrize(("first", "labels"), [("unknown", "1 a, 2 b"), ("real", "1 a, 2 b, 3 real")])
def test_an_annotations_first_entry_is_outside_only_if_it_is_no_region(first, labels):
    entries = np.arange(60) % 4 - 1
    nib.freesurfer.write_annot(
        "parts.annot", entries, np.array([[9, 9, 9, 0], [1, 2, 3, 0], [4, 5, 6, 0]]), [first, "a", "b"]
    )
    study = read_study(manifest(".mgh", 2, labels="parts.annot"), "regression", formula="0 + C(label)")
    assert study.describe()["Locations"].endswith(f"labels {labels}")
    assert (study.read(0).y == Y[0][:, entries >= (first == "unknown")]).all()


def test_what_needs_a_mesh_asks_for_the_right_one():
    manifest(".mgh", 2)
    assert read_study("data.csv", "regression").read(0).domain.named(5) == "vertex 5"
    with pytest.raises(InputError, match=r"60 vertices of a surface.*give the mesh as --graph"):
        read_study("data.csv", "spatial")
    save_mesh("other.gii", *sphere(50))
    with pytest.raises(InputError, match=r"60 vertices, but other\.gii has 50"):
        read_study("data.csv", "regression", graph="other.gii")
    save_overlay("values.gii", Y[0, 0])
    for graph, cause in (("values.gii", "it is no mesh"), ("s0_0.mgh", "values, not a mesh")):
        with pytest.raises(InputError, match=cause):
            read_study("data.csv", "spatial", graph=graph)
    save_mesh("rh.pial", POINTS, TRIANGLES)
    with pytest.warns(UserWarning, match=r"left hemisphere and rh\.pial of the right"):
        read_study(manifest(".func.gii", 2), "spatial", graph="rh.pial")


@pytest.mark.parametrize("name", ["a.dscalar.nii", "unmarked.nii"])
def test_cifti_is_refused_with_the_way_to_convert_it(name):
    axes = nib.cifti2.ScalarAxis(["a"]), nib.cifti2.BrainModelAxis.from_mask(np.ones(60), "CortexLeft")
    nib.Cifti2Image(Y[0, :1], axes).to_filename(name)
    with pytest.raises(InputError, match=r"CIFTI.*wb_command -cifti-separate"):
        read_study(pd.DataFrame({"subject": ["a"], "image": name}), "regression")


@pytest.mark.parametrize("name", ["a.func.gii", "a.mgh", "a.mgz", "a.thickness", "mesh.gii", "lh.pial"])
@pytest.mark.parametrize("share", [0.02, 0.4])
def test_a_cut_file_is_refused(name, share):
    is_mesh = name in ("mesh.gii", "lh.pial")
    save_overlay("whole.mgh", Y[0, 0])
    save_mesh(name, POINTS, TRIANGLES) if is_mesh else save_overlay(name, Y[0, 0])
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(share * len(whole))])
    table = pd.DataFrame({"subject": ["a"], "image": "whole.mgh" if is_mesh else name})
    with pytest.raises(InputError, match="truncated"):
        read_study(table, "regression", graph=name if is_mesh else None)


def test_a_stored_row_of_voxels_still_serves_the_overlays_that_it_was_made_from():
    """Format 2 put the voxels of these files in reverse order, by their affine."""
    overlay = read_study(manifest(".mgh", 1), "regression").read(0).domain
    grid = {"shape": [60, 1, 1], "affine": nib.load("s0_0.mgh").affine, "oriented": True}
    stored = parse_domain({"kind": "images", "grid": grid, "voxels": np.arange(59), "units": []})
    stored.require_common(overlay, "s0")
    assert stored.places(overlay).tolist() == [-1, *range(58, -1, -1)]


@pytest.mark.skipif(not DATA.is_dir(), reason="needs OVB_TEST_DATA")
def test_the_thalamus_has_welchs_t():
    folder = DATA / "thalamus"
    study = read_study(folder / "manifest.csv", "regression", formula="1", graph=folder / "mesh.surf.gii")
    fit = OnlineVB("regression", common_space=True, resamples=19).fit(study)
    found = fit.effect_maps_["Intercept", "control - cocaine"]
    values = np.array([load_overlay(folder / f"{name}.mgh") for name in study.names])
    control = np.array(study.groups) == "control"
    welch = stats.ttest_ind(values[control], values[~control], equal_var=False)
    assert found.t == pytest.approx(welch.statistic, abs=1e-4)
    assert found.space.named(found.peaks[0]) == "vertex 4766"
