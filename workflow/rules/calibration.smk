# How often the 95% intervals hold the truth. Not in the default target.


use rule fit as fit_calibration with:
    wildcard_constraints:
        experiment="calibration",
        job="[^/]+",


use rule plot_example1 as plot_calibration with:
    input:
        fits=fit_folders("calibration"),
    output:
        results_in("calibration", "fits.csv", "coverage.csv", "coverage.png"),
    log:
        LOGS / "calibration/figures.log",


FITS["calibration"] = fit_folders("calibration")


rule calibration:
    input:
        rules.plot_calibration.output,
        tracked("calibration"),
    localrule: True
