"""The checked config, and what all the rule files share."""

import sys
from pathlib import Path

from snakemake.utils import validate

ROOT = Path(workflow.basedir)
sys.path.insert(0, str(ROOT / "workflow/scripts"))

from experiments.sources import code_hash

validate(config, "../schemas/config.schema.yaml")

RESULTS = Path(config["results"]).expanduser()
DATA = Path(config["data"]).expanduser()
LOGS = RESULTS / "logs"
ENVIRONMENT = str(ROOT / "environment.yml")
PYTHON = sys.executable  # for shell commands, so that the environment need not be active
RECIPES = config["recipes"]  # fitting options by name: "default" and "paper"

# For each target, the folders that hold its fits, or a file in each. `tracked(target)` logs them.
FITS = {}


def tracked(target):
    """The file that says that the fits of `target` are in MLflow."""
    return RESULTS / f"tracked/{target}.txt"
