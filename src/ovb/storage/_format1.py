"""The migration from format 1 to format 2. It works on documents, and knows no class of today's.

Format 1 was a tree of {class name: fields}, with each array a slice of one pool for its dtype, and an object
for each subject's summary. Its fits are all of the paper's model.
"""

from typing import Any

import numpy as np

from ovb.base._types import Array

Node = dict[str, Any]

_WITH_FIELD = ("spatial", "factor")
_ANCHORED = ("parts", "anchor", "value", "slope", "misfit", "direction", "curvature", "lean")
_SUMS = ("squares", "observations", "value", "field_values", "own", "pull", "walk_steps", "step_squares")


def _untagged(node: Any, pools: dict[str, Array]) -> Any:
    if isinstance(node, list):
        return [_untagged(item, pools) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        pool, start, *shape = content
        return pools[pool][start : start + int(np.prod(shape))].reshape(shape)
    if kind in ("tuple", "options"):
        return _untagged(content, pools) if kind == "tuple" else content
    return {name: _untagged(item, pools) for name, item in content.items()}


def _renamed(node: Node, **new_names: str) -> Node:
    return {new_names.get(key, key): value for key, value in node.items()}


def _coordinates(vector: Array | None, model: str) -> Node | None:
    names = ("noise_precision", "tau", "rho") if model in _WITH_FIELD else ("noise_precision",)
    return None if vector is None else dict(zip(names, vector.tolist(), strict=False))


def _mixture(node: Node | None, model: str) -> Node | None:
    return node and node | {
        "coordinates": _coordinates(node["shared"], model),
        "clusters": _renamed(node["components"], tightness="precisions") | {"families": None},
    }


def _summary(row: Node, options: Node) -> Node:
    if options["family"] == "mean-field":
        log_dets = np.empty(0) if row["log_dets"] is None else row["log_dets"]
        sums = np.array([row[key] for key in _SUMS], float)
        return {key: row[key] for key in ("origin", "gram", "solved")} | {"sums": sums, "log_dets": log_dets}
    kept = {key: row[key] for key in ("origin", "observations")}
    if options["model"] == "temporal":
        return kept | {"series": row["values"], "times": row["times"], "roles": row["roles"]}
    kept |= {"squares": row["squares"], "freedom": float(row["degrees_of_freedom"])}
    if options["model"] == "regression":
        return kept | {"gram": row["parts"][0, :, :-1]}
    kept |= {key: row[key] for key in (*_ANCHORED, "field_values", "solved", "exact")}
    if options["model"] == "spatial":
        return kept | {"structure": row["structure"]}
    return kept | {"sites": row["walks"], "settled": True}


def _columns(rows: list[Node]) -> Node:
    columns: Node = {}
    for key in rows[0] if rows else ():
        values = [row[key] for row in rows]
        if key in ("series", "times", "roles", "sites"):
            shapes = np.array([value.shape for value in values], np.int32)
            columns[key] = {"values": np.concatenate([value.ravel() for value in values]), "shapes": shapes}
        else:
            columns[key] = np.array(values)
    return columns


def _subject(node: Node) -> Node:
    graph = node["graph"] and {key.lstrip("_"): value for key, value in node["graph"].items()}
    return node | {"graph": graph, "design": node["design"] | {"fixed_names": [], "fixed": None}}


def _stream(node: Node, options: Node) -> Node:
    model, roster = options["model"], node["roster"]
    stream = _renamed(node, block="block_span", rho="rho_probabilities") | {
        "roster": roster
        | {"names": [*roster["groups"]], "groups": [*roster["groups"].values()], "fixed": []},
        "held": [_subject(subject) for subject in node["held"]],
        "summaries": _columns([_summary(row, options) for row in node["summaries"]]),
    }
    if options["family"] == "structured":
        anchor = node["anchor"] and node["anchor"] | {
            "mixture": _mixture(node["anchor"]["mixture"], model),
            "pooled": None,
        }
        return (
            {"shard": 0}
            | stream
            | {"anchor": anchor, "warm_up_guess": _coordinates(node["warm_up_guess"], model)}
        )
    if totals := node["totals"]:
        totals["clusters"] = _renamed(totals["clusters"], pull="gradient", stiffness="curvature")
    return stream | {"mixture": _mixture(node["mixture"], model), "totals": totals}


def _posterior(node: Node, options: Node) -> Node:
    no_intervals = {"weight_interval": None, "beta_mean_interval": None}
    return _renamed(node, observations="degrees_of_freedom") | {
        "plain": True,
        "atoms": options["mixing"] == "atoms",
        "clusters": [cluster | no_intervals for cluster in node["clusters"]],
        "variation": {},
        **{key: [] for key in ("fixed", "effects", "courses", "subject_courses", "outliers")},
        **dict.fromkeys(("noise_sd", "pooled")),
    }


def upgraded(document: Node, pools: dict[str, Array]) -> Node:
    content = _untagged(document["content"], pools)
    stream, posterior = content["stream"], content["posterior"]
    return {
        "format": 2,
        "options": content["options"] | {"plain": True},
        "identity": content["identity"],
        "stream": stream and _stream(stream, content["options"]),
        "posterior": posterior and _posterior(posterior, content["options"]),
        "extras": {},
    }
