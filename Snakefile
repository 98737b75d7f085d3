"""The paper's experiments. config/README.md lists the targets and the settings."""

from pathlib import Path

from snakemake.utils import min_version

min_version("9.0")


configfile: Path(workflow.basedir, "config/config.yaml")


include: "workflow/rules/common.smk"
include: "workflow/rules/tracking.smk"


if (ROOT / "workflow/rules/knee.smk").exists():

    include: "workflow/rules/knee.smk"


rule all:
    default_target: True
    input:
        [tracked(target) for target in FITS],
