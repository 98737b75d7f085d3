# Speed against other tools. It takes every core, so that nothing runs beside it. Not in the default target.


rule benchmarks:
    input:
        script=ROOT / "benchmarks/speed.py",
        helpers=sorted(ROOT.glob("benchmarks/*.py")),
    output:
        RESULTS / "benchmarks.csv",
    log:
        LOGS / "benchmarks.log",
    conda:
        ENVIRONMENT
    threads: workflow.cores or 2
    resources:
        mem_mb=8000,
        runtime=120,
    params:
        python=PYTHON,
        flags=["--quick"] if config["benchmarks"]["quick"] else [],
        code=code_hash("ovb._workflow.run_fit", "ovb._workflow.write_simulation"),
    shell:
        "{params.python:q} {input.script:q} --out {output:q} {params.flags} > {log:q} 2>&1"
