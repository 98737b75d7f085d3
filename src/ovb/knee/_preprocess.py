"""A subject's scans to registered, scaled NIfTI slices with one label image."""

from __future__ import annotations

import hashlib
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ovb._errors import InputError
from ovb._types import Array
from ovb.knee._masks import read_mask
from ovb.knee._overlay import write_overlays
from ovb.knee._records import COMPARTMENTS, Batch, Knee, Measured, Scan, Selection
from ovb.knee._register import Baseline, shrunk
from ovb.knee._scans import image_like, read_scan, write_scan
from ovb.knee._settings import PreprocessSettings
from ovb.knee.segmentation._seeds import read_seeds
from ovb.knee.segmentation._segment import segment

OAI_SLICE = 0.7  # mm
BATCH_FILE = "batch.json"
# Columns run to the back, rows down, and slices from medial to lateral in either knee.
_ORIENTATION = {"right": "PIR", "left": "PIL"}
_log = logging.getLogger(__name__)


def folder_name(subject: str) -> str:
    """A name of its own for any subject, on any file system."""
    if re.fullmatch(r"[0-9]{1,32}", subject):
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
    small = shrunk(image, 7.0)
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


def _labels(
    image: sitk.Image, scan: Scan, settings: PreprocessSettings, first: bool
) -> tuple[sitk.Image | None, str]:
    if scan.mask:
        return read_mask(scan.mask, image, settings.label_map), "mask"
    if scan.seeds:
        return segment(image, read_seeds(scan.seeds, image)), "seeds"
    if first or settings.segment == "every-visit":
        return segment(image), "automatic"
    return None, "baseline"


@dataclass
class _Reference:
    """What the first usable scan fixes for the others."""

    registration: Baseline
    labels: sitk.Image  # on the slices analysed


def _on_slices(image: sitk.Image, grid: sitk.Image, transform: sitk.Transform, outside: float) -> Array:
    """Nearest neighbours: interpolation would smooth the noise of every visit but the baseline."""
    return sitk.GetArrayFromImage(sitk.Resample(image, grid, transform, sitk.sitkNearestNeighbor, outside))


def _measure(
    scan: Scan, reference: _Reference | None, settings: PreprocessSettings
) -> tuple[Measured, Array, Array, _Reference]:
    """One scan's record, its slices in full and as analysed, and the reference for the next scan."""
    image = sitk.Cast(read_scan(scan.image), sitk.sitkFloat32)
    if not np.ptp(sitk.GetArrayViewFromImage(image)):
        raise InputError("the image is blank")
    if settings.bias_correction:
        image = correct_bias(image)
    # Before any reordering of axes: a mask without a pose follows the scan's own order.
    labels, source = _labels(image, scan, settings, first=reference is None)
    measured, transform = Measured(scan=scan, size=image.GetSize(), labels_from=source), sitk.Transform()
    if labels is not None:
        counts = np.bincount(sitk.GetArrayViewFromImage(labels).ravel(), minlength=4)
        voxel = math.prod(labels.GetSpacing()) / 1000
        measured.volumes = {name: float(counts[label] * voxel) for name, label in COMPARTMENTS.items()}
    if reference is None:
        upright = sitk.DICOMOrient(labels, _ORIENTATION[scan.side])
        chosen = middle_slices(upright.GetDepth(), upright.GetSpacing()[2], settings)
        reference = _Reference(Baseline(image, labels), upright[:, :, chosen])
    else:
        found = reference.registration.register(image)
        measured.correlation, measured.shift, measured.rotation = (
            found.correlation,
            found.shift,
            found.rotation,
        )
        transform = found.transform
    whole = _on_slices(image, reference.labels, transform, np.nan) / np.float32(settings.scale)
    shared, values = sitk.GetArrayViewFromImage(reference.labels), whole.copy()
    if labels is not None:
        # The model has one label for each voxel, so one that has changed tissue is missing at this visit.
        values[(shared > 0) & (_on_slices(labels, reference.labels, transform, 0) != shared)] = np.nan
    seen = np.isfinite(values)
    measured.coverage = float(seen[shared > 0].mean()) if shared.any() else 0.0
    for name, label in COMPARTMENTS.items():
        if (inside := values[seen & (shared == label)]).size:
            measured.medians[name] = float(np.median(inside))
    return measured, whole, values, reference


def _cause(error: Exception, scan: Scan) -> str:
    if isinstance(error, InputError):
        return str(error) if str(error).startswith(scan.image.anchor) else f"{scan.image}: {error}"
    last_line = str(error).strip().rpartition("\n")[2]
    return f"{scan.image}: could not be processed ({type(error).__name__}: {last_line})"


def preprocess_knee(scans: Sequence[Scan], settings: PreprocessSettings, folder: Path) -> Knee:
    """Process one subject's visits, in order, into `folder`. The record of a scan that fails says why."""
    name, knee = folder_name(scans[0].subject), Knee(visits=[])
    reference, pictures, step = None, {}, settings.pixel_step
    for scan in scans:
        try:
            measured, pictures[scan.visit], values, reference = _measure(scan, reference, settings)
        except MemoryError:
            raise  # the machine's fault, not the scan's
        except Exception as error:
            _log.warning("left out: %s", _cause(error, scan), exc_info=not isinstance(error, InputError))
            knee.visits.append(Measured(scan=scan, error=_cause(error, scan)))
            continue
        measured.image = f"{name}/month-{scan.visit:02d}.nii.gz"
        write_scan(image_like(values, reference.labels)[::step, ::step, :], folder / measured.image)
        knee.visits.append(measured)
    if reference is not None:
        knee.labels, knee.picture = f"{name}/labels.nii.gz", f"{name}/overlays.jpg"
        write_scan(reference.labels[::step, ::step, :], folder / knee.labels)
        labels = sitk.GetArrayViewFromImage(reference.labels)
        write_overlays(pictures, labels, reference.labels.GetSpacing(), folder / knee.picture)
    return knee


def preprocess_batch(
    selection: Selection, settings: PreprocessSettings, folder: Path, batch: int = 0, batches: int = 1
) -> None:
    """Process every `batches`-th subject into `folder`, and describe them in its batch.json."""
    subjects = [list(scans) for _, scans in groupby(selection.scans, lambda scan: scan.subject)][
        batch::batches
    ]
    knees = []
    for number, scans in enumerate(subjects, 1):
        _log.info("subject %r (%d of %d)", scans[0].subject, number, len(subjects))
        knees.append(preprocess_knee(scans, settings, folder))
    Batch(knees=knees).save(folder / BATCH_FILE)
