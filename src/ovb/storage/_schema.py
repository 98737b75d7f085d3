"""The keys of a saved fit, as docs/formats.md lists them.

The keys belong to the format, not to the classes. When an attribute is renamed, its key stays, as in
`block_span=("block", TUPLE)`. A change to the keys needs a new FORMAT, and a migration like `_format1`.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ovb._options import FitOptions
from ovb._pooled import Fences, NoiseLaw, Pooled
from ovb._posterior import Cluster, Course, Effect, Estimate, Marginals, Outlier, Posterior
from ovb._priors import Priors
from ovb.data._graph import Graph
from ovb.data._subject import Design, Subject
from ovb.inference._online import StructuredStream
from ovb.inference._passes import Anchor
from ovb.inference._reading import Roster
from ovb.inference._stream import Stream
from ovb.mixture._bound import Mixture
from ovb.mixture._components import Components, Statistics
from ovb.mixture._sticks import Sticks
from ovb.models import MODELS
from ovb.models._parameters import Shared
from ovb.models._summaries import Ragged, Summaries, SummaryLog
from ovb.paper._globals import Totals
from ovb.paper._online import MeanFieldStream
from ovb.storage._codecs import AS_IS, TUPLE, Codec, by_name, each, optional, record

FORMAT = 2


@dataclass(frozen=True, eq=False)
class SavedFit:
    options: FitOptions
    identity: dict[str, Any] = field(default_factory=dict)  # other settings that a resumed fit must share
    stream: Stream | None = None  # of an online fit, which can go on
    posterior: Posterior | None = None  # absent from a checkpoint
    extras: dict[str, Any] = field(default_factory=dict)  # JSON values and arrays, kept for the caller


def _as_is(*keys: str) -> dict[str, Codec]:
    return dict.fromkeys(keys, AS_IS)


_ESTIMATE = record(Estimate, **_as_is("mean", "lower", "upper"))
_PRIORS = record(
    Priors,
    **dict.fromkeys(("noise_precision", "tau", "theta", "alpha"), TUPLE),
    **_as_is("beta_mean", "beta_cov", "spread", "walk_mean", "walk_variance"),
)
_NOISE_LAW = record(NoiseLaw, **_as_is("mean", "scale", "weight", "scatter"))
_POOLED = record(
    Pooled,
    noise=_NOISE_LAW,
    level_noise=_NOISE_LAW,
    fences=record(Fences, **_as_is("centre", "reach", "residual", "low", "high")),
    visit_variances=("variances", AS_IS),
    visit_power=("power", AS_IS),
    **_as_is("settled", "fixed", "fixed_cov", "overlap", "unexplained", "start", "starts", "step", "gap"),
    dispersion=AS_IS,
)
_CLUSTER = record(
    Cluster,
    **_as_is("weight", "size", "beta_mean", "beta_cov", "weight_interval", "beta_mean_interval"),
    theta=optional(_ESTIMATE),
)
_COURSE = record(
    lambda name, times, mean, band: Course(name, np.array(times), np.array(mean), band and np.array(band)),
    name=AS_IS,
    **dict.fromkeys(("times", "mean", "band"), optional(Codec(np.ndarray.tolist, list))),
)
_POSTERIOR = record(
    Posterior,
    **_as_is("model", "method", "plain", "atoms", "converged", "history", "diagnostics", "variation"),
    **dict.fromkeys(("coefficients", "fixed", "subjects", "groups", "warnings"), TUPLE),
    **_as_is("membership", "beta_mean", "beta_sd", "misfit", "noise_sd"),
    degrees_of_freedom=("observations", AS_IS),
    shared=by_name(_ESTIMATE),
    clusters=each(_CLUSTER),
    predictive=by_name(record(Marginals, **_as_is("weights", "means", "sds"))),
    priors=_PRIORS,
    pooled=optional(_POOLED),
    effects=each(record(Effect, **_as_is("term", "group", "estimate", "se", "lower", "upper", "p"))),
    courses=each(_COURSE),
    subject_courses=each(_COURSE),
    outliers=each(record(Outlier, **_as_is("subject", "visit", "location", "time", "value"))),
)
_GRAPH = record(
    Graph,
    size=AS_IS,
    **{key: (f"_{key}", AS_IS) for key in ("weights", "mask", "offsets", "indptr", "indices")},
)
_SUBJECT = record(
    Subject,
    **_as_is("y", "times", "name", "group"),
    design=record(Design, names=TUPLE, fixed_names=TUPLE, **_as_is("table", "labels", "voxel", "fixed")),
    graph=optional(_GRAPH),
)
_ROSTER = Codec(
    lambda roster: {
        "names": list(roster.groups),
        "groups": list(roster.groups.values()),
        "coefficients": list(roster.coefficients),
        "fixed": list(roster.fixed),
        "largest": list(roster.largest),
    },
    lambda node: Roster(
        dict(zip(node["names"], node["groups"], strict=True)),
        tuple(node["coefficients"]),
        tuple(node["fixed"]),
        tuple(node["largest"]),
    ),
)
_RAGGED = record(Ragged, **_as_is("values", "shapes"))


def _encode_summaries(log: SummaryLog) -> dict[str, Any]:
    columns = log.stacked().columns if len(log) else {}
    return {
        name: _RAGGED.encode(part) if isinstance(part, Ragged) else part for name, part in columns.items()
    }


def _decode_summaries(node: dict[str, Any]) -> SummaryLog:
    log = SummaryLog()
    if node:
        log.extend(
            Summaries({name: _RAGGED.decode(x) if isinstance(x, dict) else x for name, x in node.items()})
        )
    return log


def _stream(options: FitOptions) -> Codec:
    parameters = MODELS[options.model].parameters
    shared = Codec(
        lambda point: dict(zip(point, point.coordinates.tolist(), strict=True)),
        lambda node: Shared(parameters, np.array([node[parameter.name] for parameter in parameters], float)),
    )
    mixture = record(
        Mixture,
        coordinates=("shared", shared),
        sticks=record(Sticks, **_as_is("counts", "log_weights", "weights", "divergence"), alpha=TUPLE),
        clusters=(
            "components",
            record(Components, **_as_is("means", "covs", "precisions", "dof", "psi", "psi_dof", "families")),
        ),
        **_as_is("thetas", "theta_shapes"),
    )
    common: dict[str, Any] = {
        "roster": _ROSTER,
        "held": each(_SUBJECT, list),
        "summaries": Codec(_encode_summaries, _decode_summaries),
        "history": Codec(list, list),
    }
    if options.family == "structured":
        return record(
            partial(StructuredStream, options),
            **common,
            anchor=optional(record(Anchor, mixture=mixture, priors=_PRIORS, pooled=optional(_POOLED))),
            block_span=("block", TUPLE),
            warm_up_guess=optional(shared),
            **_as_is("warm_up_multiple", "warm_up_converged", "shard"),
        )
    sums = record(Statistics, **_as_is("counts", "gradient", "curvature", "offset", "scatter"))
    return record(
        partial(MeanFieldStream, options),
        **common,
        priors=optional(_PRIORS),
        mixture=optional(mixture),
        totals=optional(record(Totals, clusters=sums, **_as_is("noise", "walks", "field"))),
        rho_probabilities=("rho", AS_IS),
    )


def _fit(options: FitOptions) -> Codec:
    parts = {"stream": optional(_stream(options)), "posterior": optional(_POSTERIOR)}
    return record(partial(SavedFit, options), **parts, **_as_is("identity", "extras"))


def encode(saved: SavedFit) -> dict[str, Any]:
    header = {"format": FORMAT, "options": saved.options.model_dump(mode="json")}
    return header | _fit(saved.options).encode(saved)


def decode(document: dict[str, Any]) -> SavedFit:
    return _fit(FitOptions.parse(document["options"])).decode(document)
