# Each experiment's question and answer, with its figures and tables. The rule also redraws the fits' own figures.

ASKED = {name: config.get(name, {}) | {"recipes": RECIPES} for name in PLAN}
ASKED["ablations"] = config["ablations"] | {"recipes_defined": RECIPES}
ASKED["fertility"] = config["fertility"] | {"recipe": RECIPES["default"]}
ASKED["pigs"] = {}
ASKED["patch"] = config["patch"] | {"simulate": PATCH}
ASKED["study"] = {key: STUDY[key] for key in ("data", "shards", "fit", "simulate")}
ASKED["knee"] = config["knee"] | {"planted": KNEE_SYNTHETIC if KNEE.is_synthetic else {}}

# The DATA and the settings of what `run_fit` fits, by experiment or by folder.
READ = {
    "fertility": ("<results>/fertility/data.csv", {}),
    "pigs": ("<results>/pigs/pigs.csv", {}),
    "patch": (str(DATA / "simulated/patch/data.csv"), {}),
    "patch/subtypes-fit": (str(DATA / "simulated/subtypes/data.csv"), {}),
    "study": (str(STUDY_TABLE), STUDY_FIT),
    "knee": ("<results>/knee/manifest.csv", KNEE.fit),
}


rule answer:
    input:
        fits=lambda wildcards: FITS[wildcards.target],
        files=shown,
    output:
        report(
            directory(answers("{target}")),
            patterns=["{experiment}/{name}.png", "{experiment}/{name}.csv", "{experiment}/{name}.md"],
            category="{experiment}",
        ),
    log:
        LOGS / "answers/{target}.log",
    wildcard_constraints:
        target="|".join(FITS),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=2000,
        runtime=30,
    params:
        settings=of_target(ASKED),
        tables=of_target(READ),
        drawing=code_hash("experiments.redrawing"),
        code=code_hash("experiments.answers", without=(*SAMPLER, "ovb.knee._steps")),
    script:
        "../scripts/answer.py"
