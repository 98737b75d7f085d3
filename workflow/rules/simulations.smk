# Examples 1, 2 and 4, and the fertility series. The other rule files derive from the first two rules.


rule fit:
    output:
        directory(RESULTS / "{experiment}/fits/{job}"),
    log:
        LOGS / "{experiment}/{job}.log",
    wildcard_constraints:
        experiment="example1|example2|example4",
        job="(?!small-|large-)[^/]+",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=fit_memory,
        runtime=30,
    params:
        fits=lambda wildcards: as_param(fits_of(wildcards)),
        code=fit_code,
    script:
        "../scripts/fit.py"


rule plot_example1:
    input:
        fits=fit_folders("example1"),
    output:
        results_in("example1", "fits.csv", "weights.png", "walks.png"),
    log:
        LOGS / "example1/figures.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        code=code_hash("experiments.figures"),
    script:
        "../scripts/figures.py"


rule simulate_example2:
    output:
        temp(directory(DATA / "simulated/example2-{size}")),
    log:
        LOGS / "example2/simulate-{size}.log",
    priority: 2
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=15,
    params:
        study=lambda wildcards: PLAN["example2"][f"{wildcards.size}-default"][0].study,
        code=code_hash("ovb._workflow.write_simulation"),
    script:
        "../scripts/simulate.py"


use rule fit as fit_example2 with:
    input:
        images=lambda wildcards: DATA / f"simulated/example2-{wildcards.job.partition('-')[0]}",
    wildcard_constraints:
        experiment="example2",
        job="(small|large)-[^/]+",
    priority: 2
    threads: fit_threads
    resources:
        mem_mb=2000,
        runtime=60,


use rule plot_example1 as plot_example2 with:
    input:
        fits=fit_folders("example2"),
    output:
        results_in("example2", "fits.csv", "small.png", "large.png", "sensitivity.png"),
    log:
        LOGS / "example2/figures.log",


use rule plot_example1 as plot_example4 with:
    input:
        fits=fit_folders("example4"),
    output:
        results_in("example4", "fits.csv", "surface.png"),
    log:
        LOGS / "example4/figures.log",


rule fertility:
    output:
        results_in("fertility", "data.csv", "clusters.csv"),
        fit=directory(RESULTS / "fertility/fit"),
    log:
        LOGS / "fertility.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        countries=config["fertility"]["countries"] or 0,
        recipe=RECIPES["default"],
        code=fit_hash("experiments.fertility"),
    script:
        "../scripts/fertility.py"


use rule plot_example1 as plot_fertility with:
    input:
        rules.fertility.output,
    output:
        RESULTS / "fertility/series.png",
    log:
        LOGS / "fertility/figures.log",


FITS["simulations"] = [
    *fit_folders("example1"),
    *fit_folders("example2"),
    *fit_folders("example4"),
    rules.fertility.output.fit,
]


rule simulations:
    input:
        rules.plot_example1.output,
        rules.plot_example2.output,
        rules.plot_example4.output,
        rules.fertility.output,
        rules.plot_fertility.output,
        tracked("simulations"),
    localrule: True
