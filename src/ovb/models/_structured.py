"""The structured family's four models, behind one pair of functions."""

from collections.abc import Callable, Sequence
from typing import Any

from ovb.data._subject import Subject
from ovb.models import _factor, _regression, _spatial, _temporal
from ovb.models._context import Context
from ovb.models._evidence import Evidence
from ovb.models._summary import Summary, SummaryEvidence
from ovb.models._temporal import Series, SeriesEvidence

_SUMMARISE: dict[str, Callable[[Subject, Context], Summary | Series]] = {
    "regression": _regression.summarise,
    "temporal": _temporal.summarise,
    "spatial": _spatial.summarise,
    "factor": _factor.summarise,
}


def summarise(subject: Subject, context: Context) -> Summary | Series:
    return _SUMMARISE[context.options.model](subject, context)


def evidence_of(summaries: Sequence[Any]) -> Evidence:
    return SeriesEvidence(summaries) if isinstance(summaries[0], Series) else SummaryEvidence(summaries)
