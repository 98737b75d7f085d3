# One page for all the results, and a verdict on each of the paper's claims.

from experiments.freshness import refresh_report

REPORTED = [answers(name) for name in ("simulations", "mcmc", "ablations", "knee", "pigs", "patch", "study")]
TEMPLATE = ROOT / "workflow/report/report.html"


rule write_report:
    input:
        answers=REPORTED,
        template=TEMPLATE,
    output:
        page=report(RESULTS / "report.html", category="report"),
        claims=report(RESULTS / "claims.csv", category="report"),
        run=directory(answers("report")),
    log:
        LOGS / "report.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        code=code_hash("experiments.report", without=(*SAMPLER, "ovb.knee._steps")),
    script:
        "../scripts/report.py"


FITS["report"] = []


# A target other than the default leaves no old report behind.
onsuccess:
    refresh_report(RESULTS, REPORTED, TEMPLATE)


onerror:
    refresh_report(RESULTS, REPORTED, TEMPLATE)
