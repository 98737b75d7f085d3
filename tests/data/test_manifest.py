import gzip
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest

from ovb import InputError, read_study

AFFINE = np.diag([1.0, 2.0, 3.0, 1.0])
VOXELS = np.random.default_rng(0).integers(-400, 400, (4, 3, 2, 2)).astype(np.float32) / 4
CLEAN = VOXELS.T.reshape(2, -1)
MASK = (np.arange(24).reshape(4, 3, 2) % 5 > 0).astype(np.uint8)
LABELS = (np.arange(24).reshape(4, 3, 2) % 3 * 2).astype(np.int16)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, voxels, affine=AFFINE, turn=None):
    image = nib.Nifti1Image(voxels, affine)
    (image.as_reoriented(np.array(turn)) if turn else image).to_filename(name)


def read(manifest, model="spatial", **options):
    with open("data.csv", "w", encoding="utf-8") as handle:  # noqa: PTH123
        handle.write(manifest)
    return read_study("data.csv", model, **options)


def scaled(name):
    image = nib.Nifti1Image(((VOXELS - 7) * 4).astype(np.int16), AFFINE)
    image.header.set_slope_inter(0.25, 7)
    image.to_filename(name)


FORMS = {
    "plain.nii": lambda name: save(name, VOXELS),
    "packed.nii.gz": lambda name: save(name, VOXELS),
    "double.nii": lambda name: save(name, VOXELS.astype(float)),
    "second.nii": lambda name: nib.Nifti2Image(VOXELS, AFFINE).to_filename(name),
    "pair.hdr": lambda name: nib.Nifti1Pair(VOXELS, AFFINE).to_filename(name),
    "analyze.img": lambda name: nib.AnalyzeImage(VOXELS, AFFINE).to_filename(name),
    "big.nii": lambda name: nib.Nifti1Image(VOXELS, AFFINE, nib.Nifti1Header(endianness=">")).to_filename(
        name
    ),
    "scaled.nii": scaled,
    "turned.nii": lambda name: save(name, VOXELS, turn=[[2, -1], [0, 1], [1, -1]]),
    "rows.npy": lambda name: np.save(name, VOXELS),
    "columns.npy": lambda name: np.save(name, np.asfortranarray(VOXELS, ">f8")),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_clean_subject(name):
    FORMS[name](name)
    save("mask.nii", MASK)
    whole, masked = (source() for source in read(f"subject,image,mask\na,{name},\nb,{name},mask.nii\n"))
    np.testing.assert_array_equal(whole.y, CLEAN)
    np.testing.assert_array_equal(masked.y, CLEAN[:, MASK.T.ravel() > 0])
    assert whole.y.dtype == (np.float64 if name in ("double.nii", "columns.npy") else np.float32)
    assert whole.times.tolist() == [1, 2]
    weights = whole.graph.adjacency()
    assert [weights[0, step] for step in (1, 4, 12)] == pytest.approx(
        [1, 1, 1] if "npy" in name else [1, 1 / 4, 1 / 9]
    )


def test_visits_in_any_row_and_axis_order_with_labels_and_a_covariate():
    save("v1.nii", VOXELS[..., 0], turn=[[1, 1], [2, -1], [0, 1]])
    save("v2.nii", VOXELS[..., 1])
    save("labels.nii", LABELS, turn=[[0, -1], [1, 1], [2, 1]])
    depth = np.where(MASK, VOXELS[..., 0] ** 2, np.nan)
    save("depth.nii", depth)
    rows = "a,12,v2.nii,,depth.nii\na,6,NA,,\na,0,v1.nii,labels.nii,depth.nii\n"
    study = read("subject,time,image,labels,Depth\n" + rows, voxel_covariates=["depth"])
    names = [f"C(time)[{time}]:C(label)[{label}]" for label in (2, 4) for time in (0, 12)]
    assert study.coefficients == (*names, "depth")
    subject, inside = study[0](), LABELS.T > 0
    np.testing.assert_array_equal(subject.y, np.where(MASK.T[inside], VOXELS.T[:, inside], np.nan))
    design = subject.design.dense(inside.sum())
    np.testing.assert_array_equal(design[..., :4].argmax(axis=-1), LABELS.T[inside] - 2 + [[0], [1]])
    np.testing.assert_array_equal(design[1, :, 4], np.nan_to_num(depth.T[inside]))
    assert subject.design.table.shape == (2, 2, 4)


def test_masks_and_labels_that_differ_by_visit():
    later = np.roll(LABELS, 1, axis=1) * MASK
    for name, voxels in {"v": VOXELS[..., 0], "l1": LABELS, "l2": later}.items():
        save(f"{name}.nii", voxels)
    manifest = "subject,time,image,labels\na,1,v.nii,l1.nii\na,2,v.nii,l2.nii\n"
    inside = (LABELS + later).T > 0
    labels = np.array([LABELS.T[inside], later.T[inside]])
    subject = read(manifest, formula="0 + label")[0]()
    np.testing.assert_array_equal(np.isnan(subject.y), labels == 0)
    np.testing.assert_array_equal(subject.design.dense(inside.sum())[labels > 0, 0], labels[labels > 0])
    np.testing.assert_array_equal(read(manifest, formula="1")[0]().y, subject.y)


def test_subjects_differ_in_visits_and_grid_but_share_columns():
    save("a.nii", VOXELS)
    save("b.nii", VOXELS[:, :, 0, 0])
    study = read("subject,image\na,a.nii\nb,b.nii\nc,.\\a.nii\n")
    with ThreadPoolExecutor(2) as pool:
        first, second, third = pool.map(lambda source: source(), study)
    assert second.y.shape == (1, 12)
    assert second.design.table.tolist() == [[[1, 0]]]
    assert first.design.names == second.design.names == ("C(time)[1]", "C(time)[2]")
    np.testing.assert_array_equal(first.y, third.y)


def test_subjects_share_their_graph_and_cost_only_their_values():
    save("a.nii", np.ones((64, 64, 32, 4), np.float32))
    study = read("subject,image\na,a.nii\nb,a.nii\n")
    first = study[0]()
    tracemalloc.start()
    second = study[1]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert first.graph is second.graph
    assert first.design is second.design
    assert peak < 1.1 * second.y.nbytes


def test_a_nearly_right_column_name_is_pointed_out():
    save("v.nii", MASK)
    assert "--column mask=Masks" in read("subject,image,Masks\na,v.nii,v.nii\n").notes[0]


def cut(name, count):
    save(name, np.random.default_rng(0).random((20, 20, 20)))
    with open(name, "rb+") as handle:  # noqa: PTH123
        handle.truncate(count)


def huge(name):
    header = nib.Nifti1Header()
    header.set_data_shape((30_000, 30_000, 30_000))
    with gzip.open(name, "wb") as handle:
        header.write_to(handle)


@pytest.mark.parametrize(
    ("name", "make", "column", "message"),
    [
        ("x.nii", lambda name: None, "image", "no such file"),
        ("x.nii", lambda name: cut(name, 9000), "image", "truncated"),
        ("x.nii", lambda name: cut(name, 100), "image", "truncated"),
        ("x.nii", lambda name: cut(name, 0), "image", "truncated"),
        ("x.nii.gz", lambda name: cut(name, 30_000), "image", "truncated"),
        ("x.nii.gz", huge, "image", "past the limit"),
        ("x.npy", lambda name: np.save(name, np.array([{}])), "image", "not real numbers"),
        (
            "x.nii",
            lambda name: save(name, VOXELS[:3, ..., 0]),
            "image",
            "not on the grid of v.nii: its shape",
        ),
        ("x.nii", lambda name: save(name, MASK, AFFINE + np.eye(4, k=3)), "image", "up to 1 mm away"),
        ("x.nii", lambda name: save(name, VOXELS), "image", "2 volumes.*fourth axis is time"),
        ("x.nii", lambda name: save(name, MASK * 0), "mask", "the mask is empty"),
        ("x.nii", lambda name: save(name, MASK[:2]), "mask", "not on the grid"),
        ("x.nii", lambda name: save(name, LABELS / 3), "labels", "whole numbers"),
    ],
)
def test_bad_files_are_refused_before_any_subject_is_read(name, make, column, message):
    save("v.nii", VOXELS[..., 0])
    save("m.nii", MASK)
    make(name)
    files = {"image": "v.nii", "mask": "m.nii", "labels": "m.nii"} | {column: name}
    manifest = f"subject,time,image,mask,labels\na,1,v.nii,m.nii,m.nii\na,2,{','.join(files.values())}\n"
    with pytest.raises(InputError, match=f"data.csv, row 3: subject 'a', {column} {name}: .*{message}"):
        read(manifest)


def test_infinite_voxels_count_only_inside_the_mask():
    save("x.nii", np.where(MASK[..., None], VOXELS, np.inf))
    save("m.nii", MASK)
    masked, whole = read("subject,image,mask\na,x.nii,m.nii\nb,x.nii,\n")
    assert np.isfinite(masked().y).all()
    with pytest.raises(InputError, match=r"row 3: subject 'b', image x\.nii: .*infinite"):
        whole()


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ("subject,image\na,v.nii\na,v.nii\n", "row 3: subject 'a' is repeated.*column 'time'"),
        ("subject,time,image\na,1,v.nii\na,1.0,v.nii\n", "row 3: subject 'a', time 1 is repeated"),
        ("subject,image,labels\na,v.nii,v.nii\nb,v.nii,\n", "row 3: labels is missing"),
        ("subject,image\n", "names no image"),
    ],
)
def test_bad_manifests(manifest, message):
    save("v.nii", MASK)
    with pytest.raises(InputError, match=message):
        read(manifest)
