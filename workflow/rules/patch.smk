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
        results_in("patch", "scores.csv", "patch.png"),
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
        code=code_hash("experiments.patch"),
    script:
        "../scripts/patch.py"


FITS["patch"] = [rules.fit_patch.output.fit]


rule patch:
    input:
        rules.fit_patch.output,
        tracked("patch"),
    localrule: True
