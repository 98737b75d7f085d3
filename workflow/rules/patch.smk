# Effect maps: two groups that differ in a planted patch, fitted in a common space.
# Patterns: subtypes that differ only in where they change, in a study of their own.


use rule simulate_example2 as simulate_patch with:
    output:
        directory(DATA / "simulated/patch"),
    log:
        LOGS / "patch/simulate.log",
    priority: 0
    params:
        study=PATCH,
        code=code_hash("ovb._workflow.write_simulation"),


rule fit_patch:
    input:
        rules.simulate_patch.output[0],
    output:
        RESULTS / "patch/scores.csv",
        fit=directory(RESULTS / "patch/fit"),
    log:
        LOGS / "patch/fit.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        settings=config["patch"]["fit"],
        code=fit_hash("experiments.patch"),
    script:
        "../scripts/patch.py"


rule plot_patch:
    input:
        images=rules.simulate_patch.output[0],
        fit=rules.fit_patch.output.fit,
    output:
        RESULTS / "patch/patch.png",
    log:
        LOGS / "patch/figure.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        code=code_hash("experiments.patch_figure"),
    script:
        "../scripts/patch_figure.py"


use rule simulate_example2 as simulate_subtypes with:
    output:
        directory(DATA / "simulated/subtypes"),
    log:
        LOGS / "patch/simulate-subtypes.log",
    priority: 0
    params:
        study={"model": "spatial"} | config["patch"]["subtypes"],
        code=code_hash("ovb._workflow.write_simulation"),


rule fit_subtypes:
    input:
        images=rules.simulate_subtypes.output[0],
    output:
        table=RESULTS / "patch/subtypes.csv",
        fit=directory(RESULTS / "patch/subtypes-fit"),
    log:
        LOGS / "patch/fit-subtypes.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        code=fit_hash("experiments.subtypes"),
    script:
        "../scripts/subtypes.py"


rule plot_subtypes:
    input:
        images=rules.simulate_subtypes.output[0],
        fit=rules.fit_subtypes.output.fit,
    output:
        RESULTS / "patch/subtypes.png",
    log:
        LOGS / "patch/figure-subtypes.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        code=code_hash("experiments.patch_figure"),
    script:
        "../scripts/subtypes_figure.py"


FITS["patch"] = [rules.fit_patch.output.fit, rules.fit_subtypes.output.fit]


rule patch:
    input:
        rules.fit_patch.output,
        rules.plot_patch.output,
        rules.fit_subtypes.output.table,
        rules.plot_subtypes.output,
        tracked("patch"),
    localrule: True
