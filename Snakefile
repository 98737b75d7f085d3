# The paper's experiments. config/README.md lists the targets and the settings.

from pathlib import Path

from snakemake.utils import min_version

min_version("9.1")


configfile: Path(workflow.basedir, "config/config.yaml")


include: "workflow/rules/common.smk"
include: "workflow/rules/tracking.smk"
include: "workflow/rules/simulations.smk"
include: "workflow/rules/mcmc.smk"
include: "workflow/rules/ablations.smk"
include: "workflow/rules/calibration.smk"
include: "workflow/rules/pigs.smk"
include: "workflow/rules/patch.smk"
include: "workflow/rules/study.smk"
include: "workflow/rules/benchmarks.smk"
include: "workflow/rules/knee.smk"
include: "workflow/rules/answers.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/stamps.smk"


rule all:
    default_target: True
    input:
        rules.write_report.output,
        tracked("report"),
        rules.simulations.input,
        rules.mcmc.input,
        rules.ablations.input,
        rules.pigs.input,
        rules.patch.input,
        rules.study.input,
        rules.knee.input,
