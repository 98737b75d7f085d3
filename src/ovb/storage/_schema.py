"""The keys of a saved fit, as docs/formats.md lists them.

The keys belong to the format, not to the classes. When an attribute is renamed, its key stays, as in
`block_span=("block", TUPLE)`. A change to the keys needs a new FORMAT, and a migration like `_format1`.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ovb.base._options import FitOptions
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
from ovb.posterior._clusters import Cluster, Estimate, Marginals
from ovb.posterior._posterior import Posterior
from ovb.storage._codecs import AS_IS, TUPLE, Codec, added, as_is, by_name, each, optional, record
from ovb.storage.keys._models import OUTLIER, POOLED, PRIORS
from ovb.storage.keys._population import COURSE, EFFECT, JOINT_TEST, POPULATION
from ovb.storage.keys._study import SUBJECT
from ovb.study._provenance import Provenance

FORMAT = 3


@dataclass(frozen=True, eq=False)
class SavedFit:
    options: FitOptions
    identity: dict[str, Any] = field(default_factory=dict)  # other settings that a resumed fit must share
    stream: Stream | None = None  # of an online fit, which can go on
    posterior: Posterior | None = None  # absent from a checkpoint
    extras: dict[str, Any] = field(default_factory=dict)  # JSON values and arrays, kept for the caller
    provenance: Provenance | None = None  # of a fit to a table


_ESTIMATE = record(Estimate, **as_is("mean", "lower", "upper"))
_CLUSTER = record(
    Cluster,
    **as_is("weight", "size", "beta_mean", "beta_cov", "weight_interval", "beta_mean_interval"),
    theta=optional(_ESTIMATE),
)
_POSTERIOR = record(
    Posterior,
    **as_is("model", "method", "plain", "atoms", "converged", "history", "diagnostics", "variation"),
    **dict.fromkeys(("coefficients", "fixed", "subjects", "groups", "warnings"), TUPLE),
    **as_is("membership", "beta_mean", "beta_sd", "misfit", "noise_sd"),
    degrees_of_freedom=("observations", AS_IS),
    shared=by_name(_ESTIMATE),
    clusters=each(_CLUSTER),
    predictive=by_name(record(Marginals, **as_is("weights", "means", "sds"))),
    priors=PRIORS,
    pooled=optional(POOLED),
    effects=each(EFFECT),
    courses=each(COURSE),
    subject_courses=each(COURSE),
    outliers=each(OUTLIER),
    suspects=added(each(OUTLIER)),
    nests=added(TUPLE),
    own=added(AS_IS),
    local_noise=added(AS_IS),
    populations=added(each(POPULATION)),
    tests=added(each(JOINT_TEST)),
)
_ROSTER = Codec(
    lambda roster: {
        "names": list(roster.groups),
        "groups": list(roster.groups.values()),
        "coefficients": list(roster.coefficients),
        "fixed": list(roster.fixed),
        "largest": list(roster.largest),
        "nests": roster.nests,
    },
    lambda node: Roster(
        dict(zip(node["names"], node["groups"], strict=True)),
        tuple(node["coefficients"]),
        tuple(node["fixed"]),
        tuple(node["largest"]),
        dict(node.get("nests", {})),
    ),
)
_PROVENANCE = record(Provenance, names=TUPLE, **as_is("digests", "visits", "spans", "stamps", "labels"))
_RAGGED = record(Ragged, **as_is("values", "shapes"))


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
        sticks=record(Sticks, **as_is("counts", "log_weights", "weights", "divergence"), alpha=TUPLE),
        clusters=(
            "components",
            record(Components, **as_is("means", "covs", "precisions", "dof", "psi", "psi_dof", "families")),
        ),
        **as_is("thetas", "theta_shapes"),
    )
    common: dict[str, Any] = {
        "roster": _ROSTER,
        "held": each(SUBJECT, list),
        "summaries": Codec(_encode_summaries, _decode_summaries),
        "history": Codec(list, list),
    }
    if options.family == "structured":
        return record(
            partial(StructuredStream, options),
            **common,
            anchor=optional(record(Anchor, mixture=mixture, priors=PRIORS, pooled=optional(POOLED))),
            block_span=("block", TUPLE),
            warm_up_guess=optional(shared),
            **as_is("warm_up_multiple", "warm_up_converged", "shard"),
        )
    sums = record(Statistics, **as_is("counts", "gradient", "curvature", "offset", "scatter"))
    return record(
        partial(MeanFieldStream, options),
        **common,
        priors=optional(PRIORS),
        mixture=optional(mixture),
        totals=optional(record(Totals, clusters=sums, **as_is("noise", "walks", "field"))),
        rho_probabilities=("rho", AS_IS),
    )


def _fit(options: FitOptions) -> Codec:
    parts = {"stream": optional(_stream(options)), "posterior": optional(_POSTERIOR)}
    parts["provenance"] = added(optional(_PROVENANCE))
    return record(partial(SavedFit, options), **parts, **as_is("identity", "extras"))


def encode(saved: SavedFit) -> dict[str, Any]:
    header = {"format": FORMAT, "options": saved.options.model_dump(mode="json")}
    return header | _fit(saved.options).encode(saved)


def decode(document: dict[str, Any]) -> SavedFit:
    return _fit(FitOptions.parse(document["options"])).decode(document)
