# Section 5.4: discounts and orderings, and a population that drifts.

from experiments.plan import ablation_figures, batch_job

ABLATED = [fit for fits in PLAN["ablations"].values() for fit in fits]
ABLATED_FILES = fingerprint(Path(ABLATED[0].data), ABLATED[0].options) if ABLATED[0].data else "synthetic"


use rule fit as fit_ablations with:
    input:
        batch=batch_folder,
    wildcard_constraints:
        experiment="ablations",
        job="[^/]+",
    params:
        fits=lambda wildcards: as_param(fits_of(wildcards)),
        files=ABLATED_FILES,
        code=fit_code,


use rule plot_example1 as plot_ablations with:
    input:
        fits=fit_folders("ablations"),
    output:
        results_in("ablations", "fits.csv", "summary.csv", *ablation_figures([fit.labels for fit in ABLATED])),
    log:
        LOGS / "ablations/figures.log",


FITS["ablations"] = fit_folders("ablations")


rule ablations:
    input:
        rules.plot_ablations.output,
        tracked("ablations"),
    localrule: True
