"""The fits that are timed, and the check that their speed has cost no accuracy."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from timing import Row, in_turns, release_fit, timed

from ovb import OnlineVB, read_study
from ovb.models._parameters import FIELD_PARAMETERS
from ovb.posterior._posterior import Posterior

READING = "nibabel: read and sum"
EXACT = 0.01  # a trace_error with 1/100 of the usual variance, and at least 16 probes


def fit(
    data: Path, model: str = "spatial", reading: dict[str, Any] | None = None, **options: Any
) -> Posterior:
    options.setdefault("threads", 1)
    return OnlineVB(model, **options).fit(read_study(data, model, **reading or {})).posterior_


def files_of(manifest: Path) -> list[Path]:
    """Each image, mask and label image, once."""
    names = pd.read_csv(manifest).filter(["image", "mask", "labels"]).stack().dropna().unique()
    return [manifest.parent / name for name in names]


def against_exact(found: Posterior, *arguments: Any, **options: Any) -> str:
    """How far a fit is from one with far more probes, in its own standard errors. The goal is a quarter."""
    exact, distances = fit(*arguments, **options, trace_error=EXACT, threads=2), []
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
    work: str,
    data: Path,
    model: str,
    target: str,
    reading: dict[str, Any] | None = None,
    turns: int = 1,
    **options: Any,
) -> Row:
    ours_alone, times = partial(fit, data, model, reading, **options), []
    posterior = ours_alone()
    for _ in range(turns):
        seconds, outcome = release_fit(data, model, reading or {}, **options)
        times.append((timed(ours_alone)[0], seconds or math.nan))
    ours, theirs = np.median(times, axis=0).tolist()
    accuracy = against_exact(posterior, data, model, reading, **options)
    return Row(work, "the first release", ours, theirs, "s", target, accuracy, outcome)


def thread_rows(
    work: str, manifest: Path, reading_target: str, repeats: int = 5, **options: Any
) -> Iterator[Row]:
    """By the wall clock, so these need an idle machine."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        works = [partial(fit, manifest, threads=threads, **options) for threads in (2, 1)]
        works += [lambda: list(pool.map(_fit_alone, [manifest] * 2, [options] * 2))]
        works += [partial(peers.read_and_sum, files_of(manifest), 2)]
        (two, posterior), (one, alone), (both, _), (read, _) = in_turns(works, repeats, time.perf_counter)
    same = "identical to one thread" if alone.summary() == posterior.summary() else "NOT AS WITH ONE THREAD"
    row = partial(Row, f"{work}, two threads", ours=two, our_accuracy=same)
    yield row("one thread", theirs=one, target="<= 0.667")
    yield row("half of two fits in two processes", theirs=both / 2, target="<= 1.11")
    yield row(f"{READING}, two threads", theirs=read, target=reading_target)


def _fit_alone(manifest: Path, options: dict[str, Any]) -> None:
    fit(manifest, **options)
