"""A fit's HTML page, and the closing summary of the command line."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ovb.output import _wording
from ovb.output._html import write_html
from ovb.output._tables import MAX_PANELS, effects_by_term
from ovb.output._wording import CONSOLE_WIDTH, aligned
from ovb.posterior._posterior import Posterior
from ovb.posterior._separation import separation

_CONSOLE_ROWS = 20
_CONSOLE_TESTS = 8
_PAGE_ROWS = 100
_LISTED = 10  # outliers, or subjects that are fitted badly
_BAD_FIT = 6  # (misfit - 1) sqrt(count) has the variance 2, so this is over four standard deviations


def _more(count: int, noun: str, file: str) -> str:
    return f"\n  and {_wording.counted(count, f'more {noun}')} in {file}" if count else ""


def _cluster_block(posterior: Posterior) -> str:
    """The table of clusters, with as many coefficients as fit on a line."""
    for shown in range(min(len(posterior.coefficients), MAX_PANELS), -1, -1):
        table = aligned(_wording.cluster_rows(posterior, shown))
        if max(map(len, table.splitlines())) <= CONSOLE_WIDTH:
            break
    return table + _more(len(posterior.coefficients) - shown, "coefficient", "summary.json")


def closing_summary(posterior: Posterior, seconds: dict[str, float]) -> str:
    found = separation(posterior.clusters)
    compiling = f", of which {seconds['compile']:.1f} s compiling" if seconds["compile"] >= 0.05 else ""
    state = "" if posterior.converged else ", NOT converged"
    blocks = [f"{_wording.headline(posterior, found)}{state} ({seconds['total']:.1f} s{compiling})"]
    if posterior.effects:
        rows = _wording.effect_rows(posterior, _CONSOLE_ROWS)
        blocks.append(aligned(rows) + _more(len(posterior.effects) + 1 - len(rows), "effect", "effects.csv"))
    if (tests := _wording.joint_rows(posterior, _CONSOLE_TESTS))[1:]:
        blocks.append(aligned(tests))
    if adjustment := _wording.adjustment_text(posterior):
        blocks.append(textwrap.fill(adjustment, CONSOLE_WIDTH))
    blocks.append(_cluster_block(posterior))
    if len(posterior.clusters) > 1:
        blocks.append(textwrap.fill(_wording.separation_text(posterior, found), CONSOLE_WIDTH))
    blocks.append(aligned(_wording.shared_rows(posterior)))
    if not posterior.plain:
        blocks.append(textwrap.fill(_wording.variation_text(posterior), CONSOLE_WIDTH))
    return "\n\n".join(blocks)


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
    found = separation(posterior.clusters)
    excess = (posterior.misfit - 1) * np.sqrt(posterior.observations)
    bad = np.flatnonzero(excess > _BAD_FIT)
    terms = effects_by_term(posterior)
    write_html(
        path,
        Path(__file__).with_name("page.html"),
        posterior=posterior,
        record=record,
        read=read or {},
        sections=sections,
        headline=_wording.headline(posterior, found),
        effects=_wording.effect_rows(posterior, _PAGE_ROWS),
        tests=_wording.joint_rows(posterior, _PAGE_ROWS),
        has_differences=any(term.means and term.contrasts for term in terms),
        adjustment=_wording.adjustment_text(posterior),
        clusters=_wording.cluster_rows(posterior, MAX_PANELS),
        cluster_groups=_wording.cluster_group_rows(posterior, _PAGE_ROWS),
        separation=_wording.separation_text(posterior, found),
        variation=_wording.variation_text(posterior),
        shared=_wording.shared_rows(posterior),
        hidden=max(0, len(posterior.coefficients) - MAX_PANELS),
        outliers=posterior.outliers[:_LISTED],
        worst=[(posterior.subjects[i], posterior.misfit[i]) for i in bad[np.argsort(-excess[bad])[:_LISTED]]],
        figures={Path(name).stem: path.parent / name for name in record["figures"]},
    )
