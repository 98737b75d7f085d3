# Effect maps: two groups that differ in a planted patch, fitted in a common space.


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


FITS["patch"] = [rules.fit_patch.output.fit]


rule patch:
    input:
        rules.fit_patch.output,
        rules.plot_patch.output,
        tracked("patch"),
    localrule: True
