"""The stored keys of the priors, the pooled estimates and the outliers."""

from ovb.models._pooled import Fences, NoiseLaw, Pooled
from ovb.models._priors import Priors
from ovb.posterior._outliers import Outlier
from ovb.storage._codecs import AS_IS, TUPLE, as_is, record

PRIORS = record(
    Priors,
    **dict.fromkeys(("noise_precision", "tau", "theta", "alpha"), TUPLE),
    **as_is("beta_mean", "beta_cov", "spread", "walk_mean", "walk_variance"),
)
_NOISE_LAW = record(NoiseLaw, **as_is("mean", "scale", "weight", "scatter"))
POOLED = record(
    Pooled,
    noise=_NOISE_LAW,
    level_noise=_NOISE_LAW,
    fences=record(Fences, **as_is("centre", "reach", "residual", "low", "high")),
    visit_variances=("variances", AS_IS),
    visit_power=("power", AS_IS),
    **as_is("settled", "fixed", "fixed_cov", "overlap", "unexplained", "start", "starts", "step", "gap"),
    dispersion=AS_IS,
)
OUTLIER = record(Outlier, **as_is("subject", "visit", "location", "time", "value"))
