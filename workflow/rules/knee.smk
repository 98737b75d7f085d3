# The knee study, on an OAI download, a list of scans or, given neither, a synthetic cohort.

from ovb.knee._steps import PAPER_VISITS, SOURCES, KneeSettings, input_digest

try:
    validate(config["knee"], "../schemas/knee.schema.yaml")
    KNEE = KneeSettings.parse(config["knee"])
    if KNEE.fit:  # a slip here would otherwise show only after hours of preprocessing
        from ovb._workflow import parse_settings

        for recipe in RECIPES.values():
            parse_settings(recipe | KNEE.fit | {"model": "spatial"})
except WorkflowError as error:
    raise WorkflowError(f"config.knee: {getattr(error.__context__, 'message', error)}") from None
except InputError as error:
    raise WorkflowError(f"config.knee: {error}") from None

KNEE_OUT = RESULTS / "knee"
KNEE_DOWNLOAD = DATA / "simulated/knee"
KNEE_PACKAGES = 2  # one in each of the OAI's layouts

if KNEE.is_synthetic:
    KNEE_FILES = "synthetic"
    KNEE_SOURCE = {name: str(KNEE_DOWNLOAD / name) for name in ("images", "clinical")}
    KNEE_SYNTHETIC = {
        "synthetic": KNEE.synthetic.model_dump(exclude={"segment", "pixel_step"}),
        "cohort": {"side": KNEE.cohort.side, "visits": list(KNEE.cohort.visits or PAPER_VISITS)},
    }
    KNEE_INPUTS = [
        KNEE_DOWNLOAD / "clinical",
        *(KNEE_DOWNLOAD / f"images/package-{number}" for number in range(KNEE_PACKAGES)),
    ]

    rule knee_synthetic_images:
        output:
            directory(KNEE_DOWNLOAD / "images/package-{package}"),
        log:
            LOGS / "knee/synthetic-{package}.log",
        priority: 3
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=1000,
            runtime=240,
        params:
            settings=KNEE_SYNTHETIC,
            packages=KNEE_PACKAGES,
            code=code_hash(SOURCES["synthesize"]),
        script:
            "../scripts/knee_synthesize.py"

    use rule knee_synthetic_images as knee_synthetic_tables with:
        output:
            directory(KNEE_DOWNLOAD / "clinical"),
        log:
            LOGS / "knee/synthetic-tables.log",

else:
    KNEE_FILES = input_digest(KNEE)
    KNEE_SOURCE = KNEE.blocks("images", "clinical", "scans")
    KNEE_INPUTS = []


rule knee_select:
    input:
        KNEE_INPUTS,
    output:
        KNEE_OUT / "selection.json",
    log:
        LOGS / "knee/select.log",
    priority: 3
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=KNEE.blocks("cohort", "masks", "seeds") | KNEE_SOURCE,
        files=KNEE_FILES,
        code=code_hash(SOURCES["select"]),
    script:
        "../scripts/knee_select.py"


# After any change of input each job starts, but processes only those of its subjects that changed.
rule knee_preprocess:
    input:
        selection=rules.knee_select.output[0],
        download=KNEE_INPUTS,
    output:
        directory(KNEE_OUT / "scans/batch-{batch}"),
    log:
        LOGS / "knee/preprocess-{batch}.log",
    priority: 3
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000 if KNEE.is_synthetic else 3000,
        runtime=60 if KNEE.is_synthetic else 720,
    params:
        settings=KNEE.preprocessing.model_dump(),
        batches=KNEE.jobs,
        files=KNEE_FILES,
        code=code_hash(SOURCES["preprocess"]),
    script:
        "../scripts/knee_preprocess.py"


rule knee_check:
    input:
        selection=rules.knee_select.output[0],
        batches=expand(rules.knee_preprocess.output[0], batch=range(KNEE.jobs)),
    output:
        results_in("knee", "excluded.csv", "series.csv", "qc.html"),
        cohort=KNEE_OUT / "cohort.json",
        manifest=KNEE_OUT / "manifest.csv",
        medians=KNEE_OUT / "medians.csv",
    log:
        LOGS / "knee/check.log",
    priority: 3
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=KNEE.blocks("images", "clinical", "scans", "cohort", "preprocess", "checks", "synthetic"),
        code=code_hash(SOURCES["check"]),
    script:
        "../scripts/knee_check.py"


rule knee_table1:
    input:
        rules.knee_check.output.medians,
    output:
        KNEE_OUT / "table1.csv",
    log:
        LOGS / "knee/table1.log",
    priority: 3
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        synthetic=KNEE.is_synthetic,
        code=code_hash(SOURCES["table1"]),
    script:
        "../scripts/knee_table1.py"


rule knee_fit:
    input:
        manifest=rules.knee_check.output.manifest,
        images=rules.knee_check.input.batches,
        table1=rules.knee_table1.output[0],
        cohort=rules.knee_check.output.cohort,
    output:
        directory(KNEE_OUT / "fits/{recipe}"),
    log:
        LOGS / "knee/fit-{recipe}.log",
    wildcard_constraints:
        recipe="[^/]+",
    priority: 3
    conda:
        ENVIRONMENT
    threads: lambda wildcards: 1 if RECIPES[wildcards.recipe].get("family") == "mean-field" else 4
    resources:
        mem_mb=1500 if KNEE.is_synthetic else 4000,
        runtime=60 if KNEE.is_synthetic else 720,
    params:
        options=lambda wildcards: RECIPES[wildcards.recipe] | KNEE.fit,
        study=KNEE.parameters,
        code=fit_hash("experiments.knee_study", without=("ovb.knee._steps",)),
    script:
        "../scripts/knee_fit.py"


FITS["knee"] = results_in("knee/fits", *RECIPES)


rule knee_figure:
    input:
        fits=FITS["knee"],
        cohort=rules.knee_check.output.cohort,
    output:
        figure=KNEE_OUT / "predictive.png",
        by_recipe=results_in("knee", *(f"predictive-{recipe}.png" for recipe in RECIPES)),
        comparison=KNEE_OUT / "comparison.csv",
    log:
        LOGS / "knee/figure.log",
    priority: 3
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        code=code_hash(SOURCES["figure"]),
    script:
        "../scripts/knee_figure.py"


rule knee:
    input:
        rules.knee_check.output,
        rules.knee_table1.output,
        rules.knee_figure.output,
        FITS["knee"],
        tracked("knee"),
    localrule: True
