# Speed against other tools, and accuracy. A job takes every core, so that nothing runs beside it.
# Not in the default target.

import os

BENCHMARK_CODE = code_hash("ovb._workflow.run_fit", "ovb._workflow.write_simulation")


rule benchmark_speed:
    input:
        script=ROOT / "benchmarks/speed.py",
        helpers=sorted(ROOT.glob("benchmarks/*.py")),
    output:
        RESULTS / "benchmarks.csv",
    log:
        LOGS / "benchmarks/speed.log",
    conda:
        ENVIRONMENT
    threads: os.cpu_count()
    resources:
        mem_mb=8000,
        runtime=120,
    params:
        python=PYTHON,
        flags=["--quick"] if config["benchmarks"]["quick"] else [],
        code=BENCHMARK_CODE,
    shell:
        "{params.python:q} {input.script:q} --out {output:q} {params.flags} > {log:q} 2>&1"


rule benchmark_tables:
    input:
        script=ROOT / "benchmarks/{name}.py",
        helpers=rules.benchmark_speed.input.helpers,
    output:
        RESULTS / "benchmarks/{name}.txt",
    log:
        LOGS / "benchmarks/{name}.log",
    conda:
        ENVIRONMENT
    threads: os.cpu_count()
    resources:
        mem_mb=8000,
        runtime=360,
    params:
        python=PYTHON,
        real_data=os.environ.get("OVB_TEST_DATA", ""),  # without it, parts are skipped
        code=BENCHMARK_CODE,
    shell:
        "{params.python:q} {input.script:q} > {output:q} 2> {log:q}"


rule benchmarks:
    input:
        rules.benchmark_speed.output,
        expand(rules.benchmark_tables.output, name=config["benchmarks"]["tables"]),
    localrule: True
