"""From the config to the fits of each experiment, in jobs. It checks every option, and runs nothing."""

import math
import re
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from experiments.inputs import with_paths
from ovb import InputError
from ovb._workflow import FitOptions, SimulationOptions

Settings = dict[str, Any]
BETAS = {"own": {}, "shared": {"atoms": True}}  # a beta for each subject, or one for each cluster
PLAIN = {"plain": True}  # the paper's model, whatever the recipe
# Only the ablations have this recipe: the paper's approximation, under the default's clusters and priors.
MEAN_FIELD = {"mean-field": {"family": "mean-field", "mixing": "gaussian"}}
LONG_STREAM = 200  # subjects
ABLATION_GRID = [32, 32]  # where the model has images and the config names no grid
# The paper's figures 6 to 8, by their files: an ordering and a discount.
PAPER_ABLATIONS = {
    "shuffled-discounted.png": {"ordering": "shuffled", "discount": "1/l"},
    "generated-undiscounted.png": {"ordering": "generated", "discount": "none"},
    "shuffled-undiscounted.png": {"ordering": "shuffled", "discount": "none"},
}
_WORDING = {"discount": "h={}", "seed": "seed {}", "betas": "{} betas", "beta_cov": "Sigma_0={}"}


def _file_name(*parts: Any) -> str:
    return re.sub(r"[:()]", "", "_".join(map(str, parts)).replace("/", "-over-").replace("^", "-power"))


@dataclass(frozen=True)
class Fit:
    """One fit to one study, and one MLflow run."""

    experiment: str
    labels: Settings  # what sets it apart from the experiment's other fits; always has "recipe"
    study: Settings  # options of the simulation, with the model
    options: Settings  # options of the fit
    ordering: Settings = field(default_factory=dict)
    graph: Settings = field(default_factory=dict)  # neighbours and decay, for a study read from files
    reference: str | None = None  # the name of an earlier fit to measure this one against
    detail: str = "brief"  # "full" is the folder of `ovb fit`, "brief" one figure, "record" no figure
    streamed: bool = False  # whether it is also scored along the stream
    data: str | None = None  # a user's table, in place of the simulation; `options` then say how to read it

    @property
    def name(self) -> str:
        """What differs comes first, because MLflow's table cuts a name short."""
        words = (_WORDING.get(key, "{}").format(value) for key, value in self.labels.items())
        return f"{', '.join(words)} ({self.experiment})"

    @property
    def folder(self) -> str:
        return _file_name(*self.labels.values())

    @property
    def simulation(self) -> SimulationOptions:
        return SimulationOptions.parse(self.study)


Jobs = dict[str, list[Fit]]


def _shaping(recipe: Settings) -> Settings:
    """The options that define the model, as against the way it is fitted."""
    return {key: recipe[key] for key in ("mixing", "truncation", "priors") if key in recipe}


def _is_long(study: Settings) -> bool:
    """Whether to score an example along its stream. In a short one most points repeat the warm-up."""
    return SimulationOptions.parse(study).subjects >= LONG_STREAM


def example1(settings: Settings, recipes: Settings) -> Jobs:
    study = {"model": "temporal"} | settings["simulate"]
    jobs = {
        name: [Fit("example1", {"recipe": name}, study, recipe, detail="full", streamed=_is_long(study))]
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
                streamed=kind == "face" and _is_long(base | settings[size]),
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


def _ablation_recipes(names: list[str] | None, recipes: Settings) -> Settings:
    known = recipes | MEAN_FIELD | recipes
    if unknown := [name for name in names or () if name not in known]:
        raise InputError(f"no recipe {unknown[0]!r}; the recipes are {', '.join(known)}")
    return {name: known[name] for name in names or known}


def _ablation_seeds(settings: Settings) -> list[int]:
    """A number of seeds counts from the simulation's."""
    seeds, first = settings["seeds"], settings["simulate"].get("seed")
    if isinstance(seeds, int):
        return list(range(first or 0, (first or 0) + seeds))
    if first is not None:
        raise InputError("give a list of `seeds` or `simulate.seed`, not both")
    return seeds


def _ablation_study(settings: Settings) -> tuple[Settings, Settings]:
    """The options of the simulation, if there is one, and those that every fit has."""
    options = with_paths(settings["fit"])
    if settings["data"]:
        return {}, {"model": "spatial"} | options
    study = dict(settings["simulate"])
    model = options.pop("model", study.get("model", "spatial"))
    if study.setdefault("model", model) != model:
        raise InputError(f"`fit.model` is {model} and `simulate.model` {study['model']}; give one of them")
    if others := sorted(options.keys() - FitOptions.model_fields.keys()):
        raise InputError(f"unknown option {others[0]!r} in `fit`; options that read a table need `data`")
    study = ({} if model == "temporal" else {"grid": ABLATION_GRID}) | study
    return study, ({"factors": SimulationOptions.parse(study).factors} if model == "factor" else {}) | options


def batch_job(fit: Fit) -> str:
    """The job of the ablations that has the batch fit for this one."""
    return f"{fit.labels['recipe']}-{fit.labels['seed']}"


def ablations(settings: Settings, recipes: Settings) -> Jobs:
    """For each recipe and seed, a job for the batch fit, and one for each discount's online fits.

    Scoring a fit along its stream costs more than the fit, so only the first seed's are.
    """
    study, shared = _ablation_study(settings)
    data = settings["data"] and str(Path(settings["data"]).expanduser())
    discounts = [FitOptions.parse({"model": "", "discount": each}).discount for each in settings["discounts"]]
    orderings = {name: each for name, each in settings["orderings"].items() if each is not None}
    if not orderings:
        raise InputError("every ordering is null; keep one")
    has_betas = bool(study) and SimulationOptions.parse(study).coefficient_count > 0
    if study and not has_betas and any(each.get("sort_by") == "beta" for each in orderings.values()):
        raise InputError("an ordering sorts by beta, which the temporal model does not have")
    jobs: Jobs = {}
    chosen = _ablation_recipes(settings["recipes"], recipes)
    seeds = _ablation_seeds(settings)
    for (name, recipe), seed in product(chosen.items(), seeds):
        seeded = study and study | {"seed": seed}
        options = recipe | shared | {"seed": seed}
        labels = {"recipe": name, "method": "batch", "seed": seed}
        batch = Fit("ablations", labels, seeded, options | {"method": "batch", "discount": "none"}, data=data)
        jobs[batch_job(batch)] = [batch]
        for discount in discounts:
            labels = {"recipe": name, "discount": discount}
            online = replace(batch, options=options | {"discount": discount}, streamed=seed == seeds[0])
            fits = [
                replace(
                    online,
                    labels=labels | {"ordering": kind, "seed": seed},
                    ordering=each,
                    reference=batch.name,
                )
                for kind, each in orderings.items()
            ]
            if has_betas and settings["drift"]:
                labels |= {"population": "drifting", "seed": seed}
                fits.append(replace(online, labels=labels, study=seeded | {"drift": settings["drift"]}))
            jobs[f"{batch_job(batch)}-{_file_name(discount)}"] = fits
    return jobs


def ablation_figures(labels: list[Settings]) -> list[str]:
    """The figures that fits with these labels give."""
    wanted = {"grid.png": {}, "stream.png": {}, "drift.png": {"population": "drifting"}} | PAPER_ABLATIONS
    return [name for name, own in wanted.items() if any(own.items() <= each.items() for each in labels)]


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


def _check(fit: Fit) -> None:
    if fit.data:
        from ovb._workflow import parse_settings  # it loads the models, which takes a second

        parse_settings(fit.options)
    else:
        FitOptions.parse(fit.options | {"model": fit.simulation.model})


def plan(config: Settings) -> dict[str, Jobs]:
    """For each experiment, its jobs."""
    experiments = {}
    for build in (example1, example2, example3, example4, ablations, calibration):
        try:
            jobs = experiments[build.__name__] = build(config[build.__name__], config["recipes"])
            for fit in (fit for fits in jobs.values() for fit in fits):
                _check(fit)
        except InputError as error:
            raise InputError(f"config of {build.__name__} or its recipes: {error}") from None
    return experiments


def as_param(fits: list[Fit]) -> list[Settings]:
    """Snakemake notices a change only in params of built-in types."""
    return [asdict(fit) for fit in fits]


def study_megabytes(fits: list[Fit]) -> int:
    """The size of the largest simulated study, in single precision."""
    studies = (fit.simulation for fit in fits if not fit.data)
    return max((4 * each.subjects * each.visits * math.prod(each.grid) for each in studies), default=0) >> 20
