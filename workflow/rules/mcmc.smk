# Example 3: online VB against MCMC.


use rule fit as fit_example3 with:
    wildcard_constraints:
        experiment="example3",
        job="regression-[^/]+|spatial-others",


use rule fit as sample_fields with:
    wildcard_constraints:
        experiment="example3",
        job="spatial-default",
    priority: 1
    threads: fit_threads
    resources:
        mem_mb=fit_memory,
        runtime=120,


use rule plot_example1 as plot_example3 with:
    input:
        fits=fit_folders("example3"),
    output:
        results_in("example3", "fits.csv", "regression.png", "spatial.png"),
    log:
        LOGS / "example3/figures.log",


FITS["mcmc"] = fit_folders("example3")


rule mcmc:
    input:
        rules.plot_example3.output,
        tracked("mcmc"),
    localrule: True
