"""A fit in words: its HTML page, and the closing summary of the command line."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ovb._posterior import Estimate, Posterior
from ovb.output._figures import MAX_PANELS, TITLES
from ovb.output._html import write_html


def _digits(estimate: Estimate) -> list[str]:
    """The mean and the interval's ends, with enough digits to tell them apart."""
    width = estimate.upper - estimate.lower
    needed = 2 + math.ceil(math.log10(abs(estimate.mean) / width)) if width > 0 and estimate.mean else 3
    digits = min(max(needed, 3), 10)
    texts = [f"{value:#.{digits}g}".rstrip(".") for value in (estimate.mean, estimate.lower, estimate.upper)]
    return [f"{float(text):.0f}" if "e+" in text and abs(float(text)) < 1e7 else text for text in texts]


def _interval(estimate: Estimate) -> str:
    return "{} ({} to {})".format(*_digits(estimate))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _headline(posterior: Posterior) -> str:
    return (
        f"{posterior.model.capitalize()} model, {posterior.method} fit: "
        f"{_counted(len(posterior.subjects), 'subject')} in {_counted(len(posterior.clusters), 'cluster')}"
    )


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _cluster_rows(posterior: Posterior, coefficients: int) -> list[list[str]]:
    walks = ["theta (95% interval)"] if posterior.clusters[0].theta else []
    rows = [["cluster", "weight", "size", *walks, *posterior.coefficients[:coefficients]]]
    for place, cluster in enumerate(posterior.clusters):
        theta = [_interval(cluster.theta)] if cluster.theta else []
        means = [f"{mean:.{4 if abs(mean) < 1000 else 7}g}" for mean in cluster.beta_mean[:coefficients]]
        rows.append([str(place), f"{cluster.weight:.3f}", f"{cluster.size:.1f}", *theta, *means])
    return rows


def closing_summary(posterior: Posterior, seconds: dict[str, float]) -> str:
    compiling = f", of which {seconds['compile']:.1f} s compiling" if seconds["compile"] >= 0.05 else ""
    state = "" if posterior.converged else ", NOT converged"
    shared = [["", "mean (95% interval)"]]
    shared += [[TITLES.get(name, name), _interval(value)] for name, value in posterior.shared.items()]
    lines = [
        f"{_headline(posterior)}{state} ({seconds['total']:.1f} s{compiling})",
        "",
        *_aligned(shared),
        "",
    ]
    shown = 5 if max(map(len, posterior.coefficients), default=0) <= 12 else 3
    lines += _aligned(_cluster_rows(posterior, shown))
    if len(posterior.coefficients) > shown:
        lines.append(f"  and {_counted(len(posterior.coefficients) - shown, 'more coefficient')}")
    return "\n".join(lines)


def write_page(
    path: Path,
    posterior: Posterior,
    record: dict[str, Any],
    *,
    read: Mapping[str, str] | None = None,
    sections: Sequence[str] = (),
) -> None:
    """One page that needs no other file. The record's figures lie beside `path`.

    Args:
        read: what was read, as text under headings.
        sections: trusted HTML, which follows the effects.
    """
    excess = (posterior.misfit - 1) * np.sqrt(posterior.observations)
    write_html(
        path,
        Path(__file__).with_name("page.html"),
        posterior=posterior,
        record=record,
        read=read or {},
        sections=sections,
        headline=_headline(posterior),
        shared=[(TITLES.get(name, name), *_digits(value)) for name, value in posterior.shared.items()],
        clusters=_cluster_rows(posterior, MAX_PANELS),
        hidden=max(0, len(posterior.coefficients) - MAX_PANELS),
        worst=[
            (posterior.subjects[i], posterior.misfit[i]) for i in np.argsort(-excess)[:5] if excess[i] > 6
        ],
        figures={Path(name).stem: path.parent / name for name in record["figures"]},
    )
