# The checked config, and what all the rule files share.

import sys
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.settings.types import DeploymentMethod
from snakemake.utils import validate

# The plan and every job use the Python that runs Snakemake, and a copy of environment.yml loses its paths.
if DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method:
    raise WorkflowError(
        "leave out --use-conda: run conda env create -f environment.yml once, and snakemake inside it"
    )

ROOT = Path(workflow.basedir)
sys.path.insert(0, str(ROOT / "workflow/scripts"))

from experiments.inputs import fingerprint, with_paths
from experiments.plan import as_param, patch_study, plan, study_megabytes
from experiments.sources import SAMPLER, code_hash, fit_hash
from ovb import InputError

try:
    validate(config, "../schemas/config.schema.yaml")
    PLAN, PATCH = plan(config), patch_study(config["patch"])
except WorkflowError as error:
    fault = error.__context__
    if not hasattr(fault, "json_path"):
        raise
    raise WorkflowError(f"config{fault.json_path[1:]}: {fault.message}") from None
except InputError as error:
    raise WorkflowError(str(error)) from None

RESULTS = Path(config["results"]).expanduser()
DATA = Path(config["data"]).expanduser()
LOGS = RESULTS / "logs"
ENVIRONMENT = str(ROOT / "environment.yml")
PYTHON = sys.executable  # for shell commands, so that the environment need not be active
RECIPES = config["recipes"]  # fitting options by name: "default" and "paper"

# For each target, the folders that hold its fits. `tracked(target)` logs them.
FITS = {}


def tracked(target):
    """The file that says that the fits of `target` are in MLflow."""
    return RESULTS / f"tracked/{target}.txt"


def answers(target):
    """The folder with the question and the answer of each of the target's experiments."""
    return RESULTS / "answers" / target


def fit_folders(experiment):
    """The outputs of an experiment's jobs."""
    return [RESULTS / experiment / "fits" / job for job in PLAN[experiment]]


def fits_of(wildcards):
    return PLAN[wildcards.experiment][wildcards.job]


def samples(wildcards):
    return any(fit.options.get("method") == "mcmc" for fit in fits_of(wildcards))


def fit_code(wildcards):
    own = any(fit.data for fit in fits_of(wildcards))
    return fit_hash("experiments.own_data" if own else "experiments.fitting", samples=samples(wildcards))


def fit_memory(wildcards):
    """In MB. The sampler also holds every subject's field, for each chain."""
    return 1000 + study_megabytes(fits_of(wildcards)) * (8 if samples(wildcards) else 2)


def results_in(folder, *names):
    return [RESULTS / folder / name for name in names]


def fit_threads(wildcards):
    """Chains run side by side, and so do the structured family's subjects. Mean-field takes one at a time."""
    options = fits_of(wildcards)[-1].options
    if samples(wildcards):
        return options["mcmc"]["chains"]
    return 1 if options.get("family") == "mean-field" else 4


def batch_folder(wildcards):
    job = batch_job(fits_of(wildcards)[0])
    return [] if job == wildcards.job else RESULTS / "ablations/fits" / job


def shown(wildcards):
    """What a target asks for, beside its fits and their tracking."""
    others = {*map(Path, FITS[wildcards.target]), tracked(wildcards.target)}
    return [path for path in getattr(rules, wildcards.target).input if Path(path) not in others]


def of_target(mapping):
    """The entries for a target's experiments, each of which has a folder in the results."""

    def entries(wildcards):
        names = {Path(path).relative_to(RESULTS).parts[0] for path in FITS[wildcards.target]}
        return {name: value for name, value in mapping.items() if name.partition("/")[0] in names}

    return entries
