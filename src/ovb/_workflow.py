"""All that the workflow uses of the package, beside the public names and `ovb.knee._steps`.

A name loads on first use, so that reading the Snakefile and starting a job stay quick. The workflow also
looks its home up here, so that an edit reruns only the jobs that use the edited module.
"""

from importlib import import_module
from typing import Any

from ovb import _HOMES as _PUBLIC

_ENTRY_POINTS = {
    # `ovb fit`, whole or in shards
    "ovb.runs._run": ("parse_settings", "run_fit", "checked_study", "recorded"),
    "ovb.runs._shard_jobs": ("start_shards", "fit_shard", "merge_shards"),
    "ovb.base._options": ("FitOptions",),
    "ovb.data._study": ("input_files",),
    "ovb.runs._interim": ("Interim",),
    # `ovb validate`
    "ovb.forecasts._candidates": ("prepare",),
    "ovb.forecasts._holdout": ("Earlier",),
    "ovb.forecasts._validate": ("score_last_visits",),
    "ovb.forecasts._report": ("draw_validation",),
    # What a fit finds. The baseline of the printed equations builds these too.
    "ovb.posterior._posterior": ("Posterior",),
    "ovb.posterior._clusters": ("Cluster", "Estimate", "Marginals"),
    "ovb.posterior._prediction": ("Prediction",),
    "ovb.models._priors": ("Priors",),
    # `ovb simulate`
    "ovb.simulation._settings": ("SimulationOptions",),
    "ovb.simulation._simulation": ("Simulation",),
    "ovb.simulation._files": ("write_simulation", "read_simulation"),
    "ovb.simulation._distance": ("total_variation",),
    # Results and their records
    "ovb.runs._result": ("write_result",),
    "ovb.runs._rewrite": ("rewrite_result",),
    "ovb.output._record": (
        "Run",
        "timed",
        "write_record",
        "add_to_record",
        "read_record",
        "write_json",
        "source_hash",
    ),
    "ovb.data.tables._writing": ("write_table",),
    "ovb.output._html": ("write_html",),
    "ovb.output._style": ("figure", "Margins", "COLOURS", "GREY", "TRUTH"),
    # `ovb track`
    "ovb.tracking._mlflow": ("log_runs", "TrackingError"),
    "ovb.tracking._identity": ("identity",),
}
HOMES = {name: module for module, names in _ENTRY_POINTS.items() for name in names}


def home(name: str) -> str:
    """The module that defines `ovb.NAME` or `ovb._workflow.NAME`. Any other dotted name stays as it is."""
    package, _, last = name.rpartition(".")
    return {"ovb": _PUBLIC, __name__: HOMES}.get(package, {}).get(last, name)


def __getattr__(name: str) -> Any:
    if name not in HOMES:
        raise AttributeError(f"the workflow has no entry point {name!r}")
    return getattr(import_module(HOMES[name]), name)
