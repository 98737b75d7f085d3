"""The stored keys of the priors, the pooled estimates and the outliers."""

from typing import Any

import numpy as np

from ovb.models._noise import NoiseLaw
from ovb.models._outliers import Fences
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.posterior._outliers import Outlier
from ovb.storage._codecs import AS_IS, TUPLE, Codec, added, as_is, record

PRIORS = record(
    Priors,
    **dict.fromkeys(("noise_precision", "tau", "theta", "alpha"), TUPLE),
    **as_is("beta_mean", "beta_cov", "spread", "walk_mean", "walk_variance"),
)
_NOISE_LAW = record(NoiseLaw, **as_is("mean", "scale", "weight", "scatter"))
_FENCES = record(Fences, **as_is("centre", "scale", "step", "limits", "positive", "keep"))


def _decode_fences(node: dict[str, Any]) -> Fences:
    """Format 2 had one `reach` for all values, at five upper quartiles or more, and no limit for spikes."""
    if "reach" not in node:
        return _FENCES.decode(node)
    limits = np.full((3, 2), np.inf)
    limits[:2] = node["reach"] or np.inf
    return Fences(node["centre"], node["reach"] / 5, 0.0, limits)


POOLED = record(
    Pooled,
    noise=_NOISE_LAW,
    level_noise=_NOISE_LAW,
    fences=Codec(_FENCES.encode, _decode_fences),
    visit_variances=("variances", AS_IS),
    visit_power=("power", AS_IS),
    **as_is("settled", "fixed", "fixed_cov", "overlap", "unexplained", "start", "starts", "step", "gap"),
    dispersion=AS_IS,
    wanders=added(AS_IS),
)
OUTLIER = record(Outlier, **as_is("subject", "visit", "location", "time", "value"), whole_visit=added(AS_IS))
