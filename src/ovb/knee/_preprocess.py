"""A subject's scans to registered, scaled NIfTI slices with one label image."""

from __future__ import annotations

import hashlib
import logging
import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee._label_maps import mask_files
from ovb.knee._labelling import label_scan
from ovb.knee._overlay import View, write_overlays
from ovb.knee._records import BATCH_FILE, COMPARTMENTS, PLATES, Batch, Knee, Measured, Scan, Selection
from ovb.knee._register import Baseline
from ovb.knee._scans import image_like, read_scan, write_scan
from ovb.knee._settings import PreprocessSettings
from ovb.knee.segmentation._plates import joined
from ovb.knee.segmentation._proportion import plateau_ratio
from ovb.knee.segmentation._volume import Volume

OAI_SLICE = 0.7  # mm
_BIAS_VOXEL = 7.0  # mm
_BESIDE = (".raw", ".zraw", ".img", ".hdr")
_KNEE_FILE = "knee.json"
# Columns run to the back, rows down, and slices from medial to lateral in either knee.
_ORIENTATION = {"right": "PIR", "left": "PIL"}
_log = logging.getLogger(__name__)


def folder_name(subject: str) -> str:
    """A name of its own for any subject, on any file system."""
    if re.fullmatch(r"[0-9]{1,32}(_right|_left)?", subject):
        return subject
    readable = re.sub(r"[^A-Za-z0-9]+", "_", subject)[:32]
    return f"{readable}-{hashlib.sha256(subject.encode()).hexdigest()[:12]}"


def middle_slices(count: int, thickness: float, settings: PreprocessSettings) -> slice:
    """The slices to analyse. The settings count OAI slices, so any scan gives the same millimetres."""
    width = min(count, math.ceil(round(settings.middle_slices * OAI_SLICE / thickness, 1)) or 1)
    start = (count - width) // 2
    return slice(start, start + width, max(1, round(settings.slice_step * OAI_SLICE / thickness)))


def correct_bias(image: sitk.Image) -> sitk.Image:
    """Divide by N4's smooth field, which is scaled to leave the tissue's mean log intensity as it was."""
    image = sitk.Cast(image, sitk.sitkFloat32)
    sides = zip(image.GetSpacing(), image.GetSize(), strict=True)
    small = sitk.BinShrink(image, [max(1, min(round(_BIAS_VOXEL / step), n // 4)) for step, n in sides])
    values = sitk.GetArrayViewFromImage(small)
    tissue = values > max(0.15 * np.percentile(values, 99), 0)
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    # One quadratic patch: a finer field would follow the anatomy, and the effect under study.
    corrector.SetSplineOrder(2)
    corrector.SetNumberOfControlPoints([3, 3, 3])
    corrector.SetMaximumNumberOfIterations([150])
    corrector.SetConvergenceThreshold(1e-4)
    corrector.Execute(small, image_like(tissue.astype(np.uint8), small))
    field = corrector.GetLogBiasFieldAsImage(small)
    gain = sitk.Exp(float(sitk.GetArrayViewFromImage(field)[tissue].mean()) - field)
    return image * sitk.Resample(gain, image, useNearestNeighborExtrapolator=True)


def _label(image: sitk.Image, measured: Measured, settings: PreprocessSettings) -> sitk.Image:
    """The scan's own labels. What is known of them goes into its record."""
    scan = measured.scan
    labels, measured.quality = label_scan(
        image,
        scan.image,
        masks=[scan.mask] if scan.mask else [],
        label_map=settings.label_map,
        seeds=scan.seeds,
        add_bones=settings.add_bones,
        plates=settings.plates,
    )
    measured.labels_from = "mask" if scan.mask else "seeds" if scan.seeds else "automatic"
    found, spacing = sitk.GetArrayViewFromImage(labels), np.array(labels.GetSpacing()[::-1])
    measured.plateau = plateau_ratio(Volume(found, spacing, np.zeros(3)))
    for name, label in COMPARTMENTS.items():
        same = np.greater_equal if name == "cartilage" else np.equal  # of either plate
        count = sum(np.count_nonzero(same(plane, label)) for plane in found)
        if count or name == "cartilage" or not scan.mask:  # A mask need have no bone.
            measured.volumes[name] = float(count * spacing.prod() / 1000)
    return labels


@dataclass
class _Reference:
    """What the first usable scan fixes for the others."""

    registration: Baseline
    labels: sitk.Image  # on the slices analysed


def _on_slices(image: sitk.Image, grid: sitk.Image, transform: sitk.Transform, outside: float) -> Array:
    """Nearest neighbours: interpolation would smooth the noise of every visit but the baseline."""
    kind = sitk.sitkFloat32 if np.isnan(outside) else image.GetPixelID()
    resampled = sitk.Resample(image, grid, transform, sitk.sitkNearestNeighbor, outside, kind)
    return sitk.GetArrayFromImage(resampled)


def _medians(values: Array, labels: Array, plates: bool) -> dict[str, float]:
    seen = np.isfinite(values)
    regions = {name: joined(labels) == label for name, label in COMPARTMENTS.items()}
    regions |= {name: labels == label for name, label in PLATES.items() if plates}
    inside = {name: values[seen & region] for name, region in regions.items()}
    return {name: float(np.median(voxels)) for name, voxels in inside.items() if voxels.size}


def _measure(
    scan: Scan, reference: _Reference | None, settings: PreprocessSettings
) -> tuple[Measured, View, Array, _Reference]:
    """One scan's record, its slices in full and as analysed, and the reference for the next scan."""
    image = read_scan(scan.image)
    if sitk.GetArrayViewFromImage(image).min() == sitk.GetArrayViewFromImage(image).max():
        raise InputError("the image is blank")
    if settings.bias_correction:
        image = correct_bias(image)
    measured = Measured(scan=scan, size=image.GetSize(), labels_from="baseline")
    labels = None
    if reference is None or scan.mask or scan.seeds or settings.segment == "every-visit":
        # Before any reordering of axes: a mask without a pose follows the scan's own order.
        labels = _label(image, measured, settings)
    transform = sitk.Transform()
    if reference is None:
        upright = sitk.DICOMOrient(labels, _ORIENTATION[scan.side])
        chosen = middle_slices(upright.GetDepth(), upright.GetSpacing()[2], settings)
        reference = _Reference(Baseline(image, labels), upright[:, :, chosen])
    else:
        moved = reference.registration.register(image)
        measured.correlation = moved.correlation
        measured.shift = moved.shift
        measured.rotation = moved.rotation
        transform = moved.transform
    whole = _on_slices(image, reference.labels, transform, np.nan) / np.float32(settings.scale)
    own = None if labels is None else _on_slices(labels, reference.labels, transform, 0)
    shared, values = sitk.GetArrayViewFromImage(reference.labels), whole.copy()
    if own is not None:
        # The model has one label for each voxel, so one that has changed tissue is missing at this visit.
        values[(shared > 0) & (joined(own) != joined(shared))] = np.nan
    measured.coverage = float(np.isfinite(values[shared > 0]).mean()) if shared.any() else 0.0
    measured.medians = _medians(values, shared, settings.plates)
    return measured, View(whole, own), values, reference


def _cause(error: Exception, scan: Scan) -> str:
    if isinstance(error, InputError):
        return str(error) if str(error).startswith(scan.image.anchor) else f"{scan.image}: {error}"
    last_line = str(error).strip().rpartition("\n")[2]
    return f"{scan.image}: could not be processed ({type(error).__name__}: {last_line})"


def _origin(scans: Sequence[Scan], settings: PreprocessSettings, code: str) -> str:
    """A digest of all that a subject's results depend on. Its group is not among that."""
    states: list[object] = [settings.model_dump_json(), code]
    for scan in scans:
        states.append(scan.model_dump_json(exclude={"group", "note"}))
        for path in filter(None, (scan.image, scan.mask, scan.seeds)):
            files = mask_files(path)
            # A header such as .mhd keeps its voxels in a file beside it.
            headers = [] if path.is_dir() else files
            files = files + [file.with_suffix(suffix) for file in headers for suffix in _BESIDE]
            for file in files:
                with suppress(OSError):
                    status = file.stat()
                    states.append((file.name, status.st_size, status.st_mtime_ns))
    return hashlib.sha256(ascii(states).encode()).hexdigest()


def _finished(scans: Sequence[Scan], origin: str, folder: Path) -> Knee | None:
    """The subject's earlier results, if they are whole and were made from the same things."""
    try:
        knee = Knee.load(folder / folder_name(scans[0].subject) / _KNEE_FILE)
    except (OSError, ValueError):
        return None
    of_visits = (file for visit in knee.visits for file in (visit.image, visit.labels))
    files = filter(None, (knee.labels, knee.picture, *of_visits))
    if knee.made_from != origin or not all((folder / file).is_file() for file in files):
        return None
    for visit, scan in zip(knee.visits, scans, strict=True):
        visit.scan = scan
    return knee


def preprocess_knee(
    scans: Sequence[Scan], settings: PreprocessSettings, folder: Path, code: str = ""
) -> Knee:
    """Process one subject's visits, in order, into `folder`, unless it holds them from the same input.

    The record of a scan that fails says why. `code` is a digest of the source that does the work.
    """
    name, origin = folder_name(scans[0].subject), _origin(scans, settings, code)
    if knee := _finished(scans, origin, folder):
        _log.info("subject %r is up to date", knee.subject)
        return knee
    _log.info("processing subject %r", scans[0].subject)
    (folder / name / _KNEE_FILE).unlink(missing_ok=True)
    knee = Knee(visits=[], made_from=origin)
    reference, pictures, step = None, {}, settings.pixel_step
    for scan in scans:
        try:
            measured, pictures[scan.visit], values, reference = _measure(scan, reference, settings)
        except MemoryError:
            raise  # the machine's fault, not the scan's
        except Exception as error:
            _log.warning("left out: %s", _cause(error, scan), exc_info=not isinstance(error, InputError))
            knee.visits.append(Measured(scan=scan, error=_cause(error, scan)))
            if not isinstance(error, InputError) or isinstance(error.__context__, OSError):
                knee.made_from = ""  # a disk that failed once may not do so again
            continue
        measured.image = f"{name}/month-{scan.visit:02d}.nii.gz"
        write_scan(image_like(values, reference.labels)[::step, ::step, :], folder / measured.image)
        if (own := pictures[scan.visit].labels) is not None:
            measured.labels = f"{name}/month-{scan.visit:02d}-labels.nii.gz"
            write_scan(image_like(own, reference.labels)[::step, ::step, :], folder / measured.labels)
        knee.visits.append(measured)
    if reference is not None:
        knee.labels, knee.picture = f"{name}/labels.nii.gz", f"{name}/overlays.jpg"
        write_scan(reference.labels[::step, ::step, :], folder / knee.labels)
        labels = sitk.GetArrayViewFromImage(reference.labels)
        write_overlays(pictures, labels, reference.labels.GetSpacing(), folder / knee.picture)
    knee.save(folder / name / _KNEE_FILE)
    return knee


def preprocess_batch(
    selection: Selection,
    settings: PreprocessSettings,
    folder: Path,
    batch: int = 0,
    batches: int = 1,
    *,
    store: str = ".",
    code: str = "",
) -> None:
    """Process every `batches`-th subject into `folder / store`, and list them in `folder`'s batch.json."""
    subjects = [list(scans) for _, scans in groupby(selection.scans, lambda scan: scan.subject)]
    files = Path(os.path.normpath(folder / store))
    knees = [preprocess_knee(scans, settings, files, code) for scans in subjects[batch::batches]]
    Batch(knees=knees, store=store).save(folder / BATCH_FILE)
