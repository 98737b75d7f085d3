"""The fits that are timed, and the check that their speed has cost no accuracy."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import Row, in_turns, release_fit

from ovb import OnlineVB, read_study
from ovb._posterior import Posterior
from ovb.models._parameters import FIELD_PARAMETERS

READING = "nibabel: read and sum"
EXACT = 0.005  # a trace_error with 1/400 of the usual variance, and at least 32 probes


def fit(
    data: Path, model: str = "spatial", reading: dict[str, Any] | None = None, **options: Any
) -> Posterior:
    options.setdefault("threads", 2)
    return OnlineVB(model, **options).fit(read_study(data, model, **reading or {})).posterior_


def files_of(manifest: Path) -> list[Path]:
    """Each image, mask and label image, once."""
    names = pd.read_csv(manifest).filter(["image", "mask", "labels"]).stack().dropna().unique()
    return [manifest.parent / name for name in names]


def against_exact(found: Posterior, *arguments: Any, **options: Any) -> str:
    """How far a fit is from one with far more probes, in its own standard errors. The goal is a quarter."""
    exact, distances = fit(*arguments, **options, trace_error=EXACT), []
    for parameter in FIELD_PARAMETERS:
        ours, theirs = found.shared[parameter.name], exact.shared[parameter.name]
        lower, mean, upper, other = map(
            parameter.coordinate, (ours.lower, ours.mean, ours.upper, theirs.mean)
        )
        distances.append(f"{parameter.name} {abs(mean - other) * 3.92 / (upper - lower):.3f}")
    pairs = zip(found.effects, exact.effects, strict=True)
    moved = [
        abs(ours.estimate - theirs.estimate) / ours.se for ours, theirs in pairs if math.isfinite(ours.se)
    ]
    same = np.array_equal(found.membership.argmax(axis=1), exact.membership.argmax(axis=1))
    return (
        f"standard errors from far more probes: {', '.join(distances)}, effects {max(moved, default=0):.3f}; "
        f"{'the same' if same else 'OTHER'} clusters{'' if found.converged else '; NOT CONVERGED'}"
    )


def against_release(
    work: str, data: Path, model: str, target: str, reading: dict[str, Any] | None = None, **options: Any
) -> Row:
    """One thread on each side."""
    ours, posterior = in_turns([partial(fit, data, model, reading, threads=1, **options)], 1)[0]
    theirs, outcome = release_fit(data, model, reading or {}, threads=1, **options)
    accuracy = against_exact(posterior, data, model, reading, **options)
    return Row(work, "the first release", ours, theirs, "s", target, accuracy, outcome)
