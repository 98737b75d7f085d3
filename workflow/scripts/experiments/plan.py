"""From the config to the fits of each experiment, in jobs. It checks every option, and runs nothing."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from ovb import InputError
from ovb._workflow import FitOptions, SimulationOptions

Settings = dict[str, Any]
BETAS = {"own": {}, "shared": {"atoms": True}}  # a beta for each subject, or one for each cluster
PLAIN = {"plain": True}  # the paper's model, whatever the recipe
_WORDING = {"discount": "h={}", "seed": "seed {}", "betas": "{} betas", "beta_cov": "Sigma_0={}"}


@dataclass(frozen=True)
class Fit:
    """One fit to one simulated study, and one MLflow run."""

    experiment: str
    labels: Settings  # what sets it apart from the experiment's other fits; always has "recipe"
    study: Settings  # options of the simulation, with the model
    options: Settings  # options of the fit
    ordering: Settings = field(default_factory=dict)
    graph: Settings = field(default_factory=dict)  # neighbours and decay, for a study read from files
    reference: str | None = None  # the name of an earlier fit to measure this one against
    detail: str = "brief"  # "full" is the folder of `ovb fit`, "brief" one figure, "record" no figure

    @property
    def name(self) -> str:
        """What differs comes first, because MLflow's table cuts a name short."""
        words = (_WORDING.get(key, "{}").format(value) for key, value in self.labels.items())
        return f"{', '.join(words)} ({self.experiment})"

    @property
    def folder(self) -> str:
        return "_".join(map(str, self.labels.values())).replace("/", "-over-").replace(":", "")

    @property
    def simulation(self) -> SimulationOptions:
        return SimulationOptions.parse(self.study)


Jobs = dict[str, list[Fit]]


def _shaping(recipe: Settings) -> Settings:
    """The options that define the model, as against the way it is fitted."""
    return {key: recipe[key] for key in ("mixing", "truncation", "priors") if key in recipe}


def example1(settings: Settings, recipes: Settings) -> Jobs:
    study = {"model": "temporal"} | settings["simulate"]
    jobs = {
        name: [Fit("example1", {"recipe": name}, study, recipe, detail="full")]
        for name, recipe in recipes.items()
    }
    printed = Fit("example1", {"recipe": "printed"}, study | settings["printed"], recipes["paper"])
    return jobs | {"printed": [printed]}


def example2(settings: Settings, recipes: Settings) -> Jobs:
    """Jobs named SIZE-RECIPE read that size's image files; the others simulate in memory.

    The fit under the graph "table" is compared with the paper's s, tau and rho, so it has the paper's model.
    """
    base, table = {"model": "spatial"} | settings["simulate"], settings["table_graph"]
    graphs = {"small": {"face": {}, "table": table}, "large": {"face": {}}}
    jobs = {
        f"{size}-{name}": [
            Fit(
                "example2",
                {"recipe": name, "size": size, "graph": kind},
                base | settings[size],
                recipe | (PLAIN if kind == "table" else {}),
                graph=graph,
                detail="full",
            )
            for kind, graph in graphs[size].items()
        ]
        for size in graphs
        for name, recipe in recipes.items()
    }
    paper, varied = recipes["paper"], settings["sensitivity"]
    labels = {"recipe": "printed", "size": "small", "graph": "table"}
    jobs["printed"] = [Fit("example2", labels, base | table | settings["printed"], paper)]
    jobs["sensitivity"] = [
        Fit(
            "example2",
            {"recipe": name, "betas": betas, "beta_cov": variance},
            base | table | varied["simulate"] | BETAS[betas],
            paper | {"priors": paper.get("priors", {}) | {"beta_cov": variance}},
        )
        for betas in BETAS
        for name in ("paper", "printed")
        for variance in varied["beta_cov"]
    ]
    return jobs


def example3(settings: Settings, recipes: Settings) -> Jobs:
    """MCMC samples the paper's model, so the online fit beside it has that model too, and the same priors."""

    def pair(name: str, model: str, betas: str) -> list[Fit]:
        study = {"model": model} | settings["simulate"] | BETAS[betas]
        study |= settings["field"] if model == "spatial" else {}
        labels = {"recipe": name, "method": "online", "model": model, "betas": betas}
        online = Fit("example3", labels, study, recipes[name] | PLAIN)
        sampler = _shaping(recipes[name]) | PLAIN | {"method": "mcmc", "mcmc": settings["mcmc"][model]}
        mcmc = Fit("example3", labels | {"method": "mcmc"}, study, sampler, reference=online.name)
        return [online, mcmc]

    jobs = {
        f"regression-{name}": [fit for betas in BETAS for fit in pair(name, "regression", betas)]
        for name in recipes
    }
    # Sampling the fields is most of the workflow's cost, so it is done for the default recipe alone.
    others = [pair(name, "spatial", "own")[0] for name in recipes if name != "default"]
    return jobs | {"spatial-default": pair("default", "spatial", "own"), "spatial-others": others}


def example4(settings: Settings, recipes: Settings) -> Jobs:
    study = {"model": "factor"} | settings["simulate"]
    factors = {"factors": SimulationOptions.parse(study).factors}
    return {
        name: [Fit("example4", {"recipe": name}, study, factors | recipe, detail="full")]
        for name, recipe in recipes.items()
    }


def ablations(settings: Settings, recipes: Settings) -> Jobs:
    """A job starts with the batch fit of its study, against which the online fits are measured."""
    jobs: Jobs = {}
    for name, recipe in recipes.items():
        for seed in range(settings["seeds"]):
            study = {"model": "spatial"} | settings["simulate"] | {"seed": seed}
            seeded = recipe | {"seed": seed}
            options = seeded | {"method": "batch", "discount": "none"}
            batch = Fit("ablations", {"recipe": name, "method": "batch", "seed": seed}, study, options)
            steady = [
                Fit(
                    "ablations",
                    {"recipe": name, "discount": discount, "ordering": kind, "seed": seed},
                    study,
                    seeded | {"discount": discount},
                    ordering,
                    reference=batch.name,
                )
                for discount in settings["discounts"]
                for kind, ordering in settings["orderings"].items()
            ]
            drifting = [
                Fit(
                    "ablations",
                    {"recipe": name, "discount": discount, "population": "drifting", "seed": seed},
                    study | {"drift": settings["drift"]},
                    seeded | {"discount": discount},
                )
                for discount in settings["discounts"]
            ]
            jobs[f"{name}-{seed}"] = [batch, *steady, *drifting]
    return jobs


def calibration(settings: Settings, recipes: Settings) -> Jobs:
    count = min(settings["jobs"], settings["replicates"])
    return {
        f"{model}-{name}-{part}": [
            Fit(
                "calibration",
                {"recipe": name, "model": model, "seed": seed},
                {"model": model} | settings[model] | {"seed": seed},
                recipe | {"seed": seed},
                detail="record",
            )
            for seed in range(part, settings["replicates"], count)
        ]
        for model in ("temporal", "spatial")
        for name, recipe in recipes.items()
        for part in range(count)
    }


def patch_study(settings: Settings) -> Settings:
    """The options of the simulation with a planted patch, checked together with those of its fit."""
    study = {"model": "spatial"} | settings["simulate"]
    try:
        FitOptions.parse(settings["fit"] | {"model": SimulationOptions.parse(study).model})
    except InputError as error:
        raise InputError(f"config of patch: {error}") from None
    return study


def plan(config: Settings) -> dict[str, Jobs]:
    """For each experiment, its jobs."""
    experiments = {}
    for build in (example1, example2, example3, example4, ablations, calibration):
        try:
            jobs = experiments[build.__name__] = build(config[build.__name__], config["recipes"])
            for fit in (fit for fits in jobs.values() for fit in fits):
                FitOptions.parse(fit.options | {"model": fit.simulation.model})
        except InputError as error:
            raise InputError(f"config of {build.__name__} or its recipes: {error}") from None
    return experiments


def as_param(fits: list[Fit]) -> list[Settings]:
    """Snakemake notices a change only in params of built-in types."""
    return [asdict(fit) for fit in fits]


def study_megabytes(fits: list[Fit]) -> int:
    """The size of the largest study, in single precision."""
    studies = (fit.simulation for fit in fits)
    return max(4 * study.subjects * study.visits * math.prod(study.grid) for study in studies) >> 20
