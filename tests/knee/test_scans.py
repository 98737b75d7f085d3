"""Scans in every form keep their values and geometry, and damaged ones are refused."""

import gzip
import io
import tarfile
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from knee_files import assert_same_image, oblique_image, real_knee_folder, series

from ovb import InputError
from ovb.knee import _dicom
from ovb.knee._scans import read_scan, write_scan
from ovb.knee.phantom._series import dicom_files, write_series

IMAGE = oblique_image()


@pytest.fixture
def folder(tmp_path):
    return write_series(IMAGE, series(), tmp_path, archive=False)


def pack(path, members):
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


def edit(folder, **tags):
    for file in folder.iterdir():
        data = pydicom.dcmread(file)
        data.update(tags)
        data.save_as(file)


@pytest.mark.parametrize("archive", [False, True])
def test_dicom_round_trip(tmp_path, archive):
    assert_same_image(read_scan(write_series(IMAGE, series(), tmp_path, archive=archive)), IMAGE)


@pytest.mark.parametrize("real", [False, True])
def test_dicom_agrees_with_gdcm(folder, real):
    folder = real_knee_folder() if real else folder
    expected = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))
    assert_same_image(read_scan(folder), expected)


def test_single_slice_keeps_its_place(folder):
    assert_same_image(read_scan(folder / "001"), IMAGE[:, :, -1:])


def test_clutter_and_copies_are_passed_over(folder):
    (folder / "thumbnail.jpg").write_bytes(b"\xff\xd8 not DICOM")
    (folder / "001 copy").write_bytes((folder / "001").read_bytes())
    for name, content in dicom_files(oblique_image(seed=1), series(description="LOCATOR", barcode="1")):
        (folder / f"other{name}").write_bytes(content)
    assert_same_image(read_scan(folder), IMAGE)


def test_a_stray_sub_folder_is_not_read(folder):
    (folder / "efs").mkdir()
    (folder / "efs" / "001").touch()
    assert_same_image(read_scan(folder), IMAGE)


def test_the_first_of_two_echoes_in_one_file(tmp_path):
    def group(**sequences):
        found = pydicom.Dataset()
        for name, tags in sequences.items():
            setattr(found, f"{name}Sequence", [pydicom.Dataset()])
            found[f"{name}Sequence"][0].update(tags)
        return found

    files = [pydicom.dcmread(io.BytesIO(content)) for _, content in dicom_files(IMAGE, series())]
    frames = [
        (file, echo, file.pixel_array // gain) for file in files for echo, gain in ((25.0, 3), (5.0, 1))
    ]
    data = files[0]
    data.PerFrameFunctionalGroupsSequence = [
        group(
            PlanePosition={"ImagePositionPatient": file.ImagePositionPatient},
            MREcho={"EffectiveEchoTime": echo},
        )
        for file, echo, _ in frames
    ]
    data.NumberOfFrames, data.PixelData = len(frames), b"".join(pixels.tobytes() for *_, pixels in frames)
    data.save_as(tmp_path / "enhanced.dcm")
    assert_same_image(read_scan(tmp_path / "enhanced.dcm"), IMAGE)


def test_two_dess_series_are_ambiguous(folder):
    for name, content in dicom_files(IMAGE, series(side="left", barcode="1")):
        (folder / f"other{name}").write_bytes(content)
    with pytest.raises(InputError, match="2 series"):
        read_scan(folder)


def test_rescale_slope_is_applied(folder):
    edit(folder, RescaleSlope=0.5, RescaleIntercept=-3)
    assert_same_image(read_scan(folder), sitk.Cast(IMAGE, sitk.sitkFloat32) * 0.5 - 3)


def test_enhanced_multiframe_file(folder, tmp_path):
    slices = [pydicom.dcmread(file) for file in sorted(folder.iterdir())]
    data, frames = pydicom.dcmread(folder / "001"), []
    for one in slices:
        frames.append(pydicom.Dataset())
        frames[-1].PlanePositionSequence = [one[0x00200032:0x00200033]]
    data.PerFrameFunctionalGroupsSequence, data.NumberOfFrames = frames, len(frames)
    data.PixelData = b"".join(one.PixelData for one in slices)
    data.save_as(tmp_path / "all.dcm")
    assert_same_image(read_scan(tmp_path / "all.dcm"), IMAGE)


@pytest.mark.parametrize("name", ["jpeg_ls_lossless", "RLE", "bigendian", "implicit"])
def test_transfer_syntaxes(name):
    folder = Path(pydicom.__file__).parent / "data" / "test_files"
    assert_same_image(read_scan(folder / f"MR_small_{name}.dcm"), read_scan(folder / "MR_small.dcm"))


def test_12_bit_jpeg(capfd):
    """Pillow, which pydicom would use, decodes only 8 bits."""
    path = Path(pydicom.__file__).parent / "data" / "test_files" / "JPGExtended.dcm"
    found = sitk.GetArrayFromImage(read_scan(path))
    assert not capfd.readouterr().err
    expected = sitk.GetArrayFromImage(sitk.ReadImage(path))
    assert found.max() > 255
    np.testing.assert_array_equal(found, expected)


def test_bits_above_those_stored_are_not_signal(folder):
    for file in folder.iterdir():
        data = pydicom.dcmread(file)
        data.PixelData = (data.pixel_array | 0x8000).tobytes()
        data.save_as(file)
    assert_same_image(read_scan(folder), IMAGE)


def test_missing_slice(folder):
    (folder / "003").unlink()
    with pytest.raises(InputError, match="slices are missing"):
        read_scan(folder)


@pytest.mark.parametrize("name", ["001", "003"])
@pytest.mark.parametrize("length", [0, 60, 200, 500, -10])
def test_truncated_slice(folder, name, length):
    (folder / name).write_bytes((folder / name).read_bytes()[:length])
    with pytest.raises(InputError, match=name):
        read_scan(folder)


@pytest.mark.parametrize("keep", [0, 0.3, 0.9, 0.998])
def test_truncated_archive(tmp_path, keep):
    path = write_series(IMAGE, series(), tmp_path, archive=True)
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    with pytest.raises(InputError, match="damaged or truncated"):
        read_scan(path)


def test_archive_members_reach_no_folder(tmp_path, monkeypatch):
    (inner := tmp_path / "inner").mkdir()
    monkeypatch.chdir(inner)
    prefixes = ["../", f"{tmp_path}/", "a/../../", "a b;c/", "./"]
    files = zip(prefixes, dicom_files(IMAGE, series()), strict=True)
    path = pack(inner / "scan.tar.gz", [(prefix + name, content) for prefix, (name, content) in files])
    assert_same_image(read_scan(path), IMAGE)
    assert set(tmp_path.rglob("*")) == {inner, path}


def test_links_in_an_archive_are_not_followed(folder, tmp_path):
    with tarfile.open(tmp_path / "scan.tar", "w") as archive:
        link = tarfile.TarInfo("001")
        link.type, link.linkname = tarfile.SYMTYPE, str(folder / "001")
        archive.addfile(link)
    with pytest.raises(InputError, match="no DICOM image"):
        read_scan(tmp_path / "scan.tar")


@pytest.mark.parametrize(("kind", "cause"), [(tarfile.REGTYPE, "at most"), (tarfile.XHDTYPE, "header has")])
def test_huge_member_is_refused_by_its_header(tmp_path, kind, cause):
    member = tarfile.TarInfo("001")
    member.size, member.type = _dicom.MAX_BYTES + 1, kind
    (tmp_path / "scan.tar.gz").write_bytes(gzip.compress(member.tobuf()))
    with pytest.raises(InputError, match=cause):
        read_scan(tmp_path / "scan.tar.gz")


def test_too_many_members(tmp_path):
    path = pack(tmp_path / "scan.tar.gz", [(f"{n}.txt", b"") for n in range(_dicom.MAX_FILES + 1)])
    with pytest.raises(InputError, match="at most 4,096 files"):
        read_scan(path)


def test_too_many_voxels(folder):
    edit(folder, Rows=60_000, Columns=60_000)
    with pytest.raises(InputError, match="voxels"):
        read_scan(folder)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.hdr", "a.mhd", "a.nrrd"])
def test_files_written_by_itk(tmp_path, name):
    sitk.WriteImage(IMAGE, tmp_path / name)
    assert_same_image(read_scan(tmp_path / name), IMAGE)


def test_itk_reads_what_is_written(tmp_path):
    write_scan(IMAGE, tmp_path / "a.nii.gz")
    assert_same_image(sitk.ReadImage(tmp_path / "a.nii.gz"), IMAGE)


def test_big_endian_nifti2_in_a_plane(tmp_path):
    values = np.arange(12, dtype=">i2").reshape(3, 4)
    header = nibabel.Nifti2Header(endianness=">")
    nibabel.Nifti2Image(values, np.diag([2, 3, 1, 1]), header).to_filename(tmp_path / "a.nii")
    image = read_scan(tmp_path / "a.nii")
    assert (image.GetSize(), image.GetSpacing(), image[2, 1, 0]) == ((3, 4, 1), (2, 3, 1), values[2, 1])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_truncated_nifti(tmp_path, name):
    write_scan(IMAGE, path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        read_scan(path)


@pytest.mark.parametrize(
    ("values", "cause"), [(np.ones((3, 3, 3, 2)), "shape"), (np.full((3, 3), np.inf), "infinite")]
)
def test_unusable_nifti(tmp_path, values, cause):
    nibabel.Nifti1Image(values, np.eye(4)).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match=cause):
        read_scan(tmp_path / "a.nii")
