# Section 5.4: discounts and orderings, and a population that drifts.


use rule fit as fit_ablations with:
    wildcard_constraints:
        experiment="ablations",
        job="[^/]+",


use rule plot_example1 as plot_ablations with:
    input:
        fits=fit_folders("ablations"),
    output:
        results_in("ablations", "fits.csv", "grid.png", "drift.png", "shuffled-discounted.png"),
        results_in("ablations", "generated-undiscounted.png", "shuffled-undiscounted.png"),
    log:
        LOGS / "ablations/figures.log",


FITS["ablations"] = fit_folders("ablations")


rule ablations:
    input:
        rules.plot_ablations.output,
        tracked("ablations"),
    localrule: True
