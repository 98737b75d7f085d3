# Fits write run records. Only this rule writes to MLflow, on the machine where Snakemake runs.

STORE = RESULTS / "mlflow.db"

# Several jobs add to the store, so it is no rule's output. If it was deleted, they all log again.
if not config["tracking"] and not STORE.exists():
    for receipt in RESULTS.glob("tracked/*.txt"):
        receipt.unlink(missing_ok=True)


rule track:
    input:
        fits=lambda wildcards: FITS[wildcards.target],
        answers=answers("{target}"),
    output:
        tracked("{target}"),
    log:
        LOGS / "track/{target}.log",
    priority: -1
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=30,
    params:
        uri=config["tracking"] or f"sqlite:///{STORE}",
        code=code_hash("experiments.tracking"),
    script:
        "../scripts/track.py"
