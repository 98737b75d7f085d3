# One page for all the results, and a verdict on each of the paper's claims.

EXPERIMENTS = ["example1", "example2", "example3", "example4", "ablations"]


rule write_report:
    input:
        rules.plot_example1.output,
        rules.plot_example2.output,
        rules.plot_example3.output,
        rules.plot_example4.output,
        rules.plot_ablations.output,
        rules.fertility.output,
        rules.fit_pigs.output,
        rules.fit_patch.output,
        results_in(
            "knee",
            "table1.csv",
            "comparison.csv",
            "predictive.png",
            "cohort.json",
            "excluded.csv",
            "qc.html",
        ),
        knee_fits=FITS["knee"],
        shards=RESULTS / "study/comparison.csv" if COMPARED else [],
        fits=[folder for experiment in EXPERIMENTS for folder in fit_folders(experiment)],
        template=ROOT / "workflow/report/report.html",
    output:
        page=RESULTS / "report.html",
        claims=RESULTS / "claims.csv",
    log:
        LOGS / "report.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        recipes=RECIPES,
        patch=PATCH,
        cohort=KNEE_SYNTHETIC if KNEE.is_synthetic else {},
        code=code_hash("experiments.report"),
    script:
        "../scripts/report.py"
