"""Masks and label images: which locations of a subject count, and their labels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._domain import ImageDomain

MAX_LABEL = 2**31 - 1
_ROUNDING = 1e-6  # of a mask's largest value: a few times what single precision leaves where 0 was meant
_TWO_VALUED = 1e-3  # the same, where no voxel lies further than this from both 0 and the largest value


def as_mask(volume: Array, step: float = 0.0) -> tuple[Array, str | None]:
    """The voxels inside, and a doubt if the volume does not look like a mask. `step` is `Image.step`."""
    if volume.dtype.kind == "f":
        volume = np.nan_to_num(volume, posinf=1, neginf=-1)
        top = volume.max()
        size = np.abs(volume)
        # A scale factor may miss 0 by half a step, and a mask of one step is still a mask.
        noise = max(_ROUNDING * size.max(), min(0.51 * step, size.max() / 4))
        loose = _TWO_VALUED * top
        if loose > noise and ((size <= loose) | (volume >= top - loose)).all():
            noise = loose
        inside, full = size > noise, volume >= top - noise
    else:
        top = volume.max()
        inside, full = volume != 0, volume == top
    count = int(np.count_nonzero(inside))
    if not count:
        raise InputError("the mask is empty")
    if np.count_nonzero(full & inside) == count or np.ptp(volume[inside]) == 0:
        return inside, None
    values = volume[inside]
    faint = np.count_nonzero(values < top / 2)
    return inside, (
        f"its values other than 0 run from {values.min():.3g} to {top:.3g}, and all {count:,} such voxels "
        f"count as inside, {faint:,} of them below half the largest"
    )


def as_labels(volume: Array, step: float = 0.0) -> Array:
    """The labels as small whole numbers, with 0 for the background."""
    if volume.dtype.kind == "f":
        volume = np.nan_to_num(volume, posinf=-1, neginf=-1)
        whole = np.rint(volume)
        # Scaled integers come back up to half a step off, which rounding undoes while a step is below 1.
        if np.abs(volume - whole).max() > 0.01 + (step / 2 if step < 1 else 0):
            if step > 1:
                raise InputError(
                    f"its scale factor of {step:.3g} has blurred the labels; save them as integers"
                )
            raise InputError("labels must be whole numbers; resample label images by nearest neighbour")
        volume = whole
    if volume.min() < 0 or volume.max() > MAX_LABEL:
        raise InputError(
            f"labels must be whole numbers from 0 to {MAX_LABEL}; give the background the label 0"
        )
    if not volume.any():
        raise InputError("every label is 0, so the mask is empty")
    return volume.astype(np.min_scalar_type(int(volume.max())), copy=False)


class Labelled(NamedTuple):
    """A subject's domain, which has the locations that are inside at any visit, and their labels.

    Locations of one kind have the same label at each visit, where 0 is outside that visit's mask. Where all
    visits agree, `kinds` has one row, and where nothing else differs either, `labels` is None.
    """

    domain: ImageDomain
    kinds: Array  # (visits or 1, L)
    labels: Array | None  # (K,) int32 in [0, L)

    @classmethod
    def of(cls, frame: ImageDomain, volumes: list[Array]) -> Labelled:
        """From no volume, one, or one for each visit, with 0 outside and the label inside."""
        one_kind = np.ones((1, 1), int)
        if not volumes:
            return cls(frame, one_kind, None)
        mask = volumes[0] != 0
        for volume in volumes[1:]:
            mask |= volume != 0
        domain = frame.within(mask)
        if len(volumes) == 1 and volumes[0].dtype == bool:
            return cls(domain, one_kind, None)
        inside = [volume[mask].astype(np.int32) for volume in volumes]
        labels, _ = pd.factorize(inside[0], sort=True)
        for values in inside[1:]:
            labels, _ = pd.factorize(labels * (MAX_LABEL + 1) + values, sort=True)
        example = np.empty(labels.max() + 1, int)
        example[labels] = np.arange(len(domain))
        kinds = np.array([values[example] for values in inside])
        return cls(domain, kinds, labels.astype(np.int32) if len(example) > 1 else None)
