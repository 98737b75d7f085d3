# The user's own DATA, in shards: a warm start, a job for each shard, and their merger.

STUDY = config["study"]
STUDY_DATA = Path(STUDY["data"]).expanduser() if STUDY["data"] else DATA / "simulated/study"
SHARDED = STUDY["shards"] > 1
COMPARED = SHARDED and not STUDY["data"]
STUDY_TABLE = STUDY_DATA if STUDY["data"] else STUDY_DATA / "data.csv"
STUDY_FIT = with_paths(STUDY["fit"])
STUDY_CODE = fit_hash(
    "experiments.study", "ovb._workflow.merge_shards", samples=STUDY_FIT.get("method") == "mcmc"
)

if len(STUDY_FIT) > 1:  # a slip would otherwise show only when the job leaves the queue
    from ovb._workflow import parse_settings

    try:
        parse_settings(STUDY_FIT)
    except InputError as error:
        raise WorkflowError(f"config.study.fit: {error}") from None

STUDY_FILES = fingerprint(STUDY_TABLE, STUDY_FIT) if STUDY["data"] else "synthetic"


use rule simulate_example2 as simulate_study with:
    output:
        directory(DATA / "simulated/study"),
    log:
        LOGS / "study/simulate.log",
    priority: 0
    params:
        study={"model": STUDY["fit"]["model"]} | STUDY["simulate"],
        code=code_hash("ovb._workflow.write_simulation"),


rule study_whole:
    input:
        data=STUDY_DATA,
    output:
        directory(RESULTS / "study" / ("whole" if SHARDED else "fit")),
    log:
        LOGS / "study/whole.log",
    conda:
        ENVIRONMENT
    threads: STUDY["threads"]
    resources:
        mem_mb=STUDY["mem_mb"],
        runtime=STUDY["runtime"],
    params:
        step="whole",
        settings=STUDY_FIT,
        synthetic=not STUDY["data"],
        files=STUDY_FILES,
        code=STUDY_CODE,
    script:
        "../scripts/study.py"


if SHARDED:

    use rule study_whole as study_start with:
        output:
            directory(RESULTS / "study/start"),
        log:
            LOGS / "study/start.log",
        params:
            step="start",
            settings=STUDY_FIT,
            synthetic=not STUDY["data"],
            files=STUDY_FILES,
            code=STUDY_CODE,

    use rule study_whole as study_shard with:
        input:
            data=STUDY_DATA,
            start=rules.study_start.output[0],
        output:
            directory(RESULTS / "study/shards/{shard}"),
        log:
            LOGS / "study/shard-{shard}.log",
        params:
            step="shard",
            settings=STUDY_FIT,
            synthetic=not STUDY["data"],
            shards=STUDY["shards"],

    use rule study_whole as study_merge with:
        input:
            data=STUDY_DATA,
            start=rules.study_start.output[0],
            shards=expand(rules.study_shard.output[0], shard=range(1, STUDY["shards"] + 1)),
            whole=rules.study_whole.output[0] if COMPARED else [],
        output:
            directory(RESULTS / "study/fit"),
            comparison=RESULTS / "study/comparison.csv" if COMPARED else [],
        log:
            LOGS / "study/merge.log",
        params:
            step="merge",
            settings=STUDY_FIT,
            synthetic=not STUDY["data"],


FITS["study"] = results_in("study", "fit", *(["whole"] if COMPARED else []))


rule study:
    input:
        FITS["study"],
        results_in("study", "comparison.csv") if COMPARED else [],
        tracked("study"),
    localrule: True
