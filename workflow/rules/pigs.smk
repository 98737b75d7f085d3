# A real question, answered with effects: copper in the feed of pigs.


rule fit_pigs:
    output:
        RESULTS / "pigs/pigs.csv",
        fit=directory(RESULTS / "pigs/fit"),
    log:
        LOGS / "pigs.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        code=fit_hash("experiments.pigs"),
    script:
        "../scripts/pigs.py"


FITS["pigs"] = [rules.fit_pigs.output.fit]


rule pigs:
    input:
        rules.fit_pigs.output,
        tracked("pigs"),
    localrule: True
