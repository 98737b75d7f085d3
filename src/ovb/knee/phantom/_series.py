"""An image as a DICOM series with the OAI's tags, in a folder or an archive."""

from __future__ import annotations

import io
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset, FileMetaDataset, uid

from ovb.knee._settings import VISIT_NUMBER


@dataclass(frozen=True)
class Series:
    subject: str
    visit: int  # months
    date: str
    barcode: str
    description: str
    side: str
    time: str = "090000"

    @property
    def folder(self) -> str:
        return f"{self.visit:02d}m/{VISIT_NUMBER[self.visit]}.C.2/{self.subject}/{self.date}/{self.barcode}"

    @property
    def study(self) -> str:
        return f"OAI^MR^{f'{self.visit} MONTH' if self.visit else 'ENROLLMENT'}^{self.side.upper()}"


def _decimals(values: object) -> list[str]:
    return [f"{value:.7f}" for value in np.ravel(np.asarray(values))]


def dicom_files(image: sitk.Image, series: Series) -> Iterator[tuple[str, bytes]]:
    """The files 001, 002, ... They run against the slices' normal, so a reader has to sort by position."""
    data = Dataset()
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    data.SOPClassUID, data.Modality = uid.MRImageStorage, "MR"
    data.PatientID, data.PatientName = series.subject, "SYNTHETIC"
    data.StudyDate, data.SeriesTime = series.date, series.time
    data.StudyDescription, data.SeriesDescription = series.study, f"{series.description}  "
    data.StudyInstanceUID = uid.generate_uid(entropy_srcs=[series.subject, series.date])
    data.SeriesInstanceUID = uid.generate_uid(entropy_srcs=[series.folder])[:56]
    data.Columns, data.Rows, depth = image.GetSize()
    data.PixelSpacing, (data.SliceThickness,) = (
        _decimals(image.GetSpacing()[1::-1]),
        _decimals(image.GetSpacing()[2]),
    )
    data.ImageOrientationPatient = _decimals(np.reshape(image.GetDirection(), (3, 3)).T[:2])
    data.SamplesPerPixel, data.PhotometricInterpretation = 1, "MONOCHROME2"
    data.BitsAllocated, data.BitsStored, data.HighBit, data.PixelRepresentation = 16, 12, 11, 0
    for number, index in enumerate(reversed(range(depth)), 1):
        data.SOPInstanceUID, data.InstanceNumber = f"{data.SeriesInstanceUID}.{number}", number
        data.ImagePositionPatient = _decimals(image.TransformIndexToPhysicalPoint((0, 0, index)))
        data.PixelData = sitk.GetArrayViewFromImage(image)[index].astype("<u2").tobytes()
        data.save_as(buffer := io.BytesIO(), enforce_file_format=True)
        yield f"{number:03d}", buffer.getvalue()


def write_series(image: sitk.Image, series: Series, root: Path, *, archive: bool) -> Path:
    """Write under `root` in the unpacked layout or the NIMH Data Archive's, and return the series' path."""
    if not archive:
        (path := root / series.folder).mkdir(parents=True)
        for name, content in dicom_files(image, series):
            (path / name).write_bytes(content)
        return path
    path = root / "image03" / f"{series.folder}.tar.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz", compresslevel=1) as packed:
        for name, content in dicom_files(image, series):
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))
    return path
