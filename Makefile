PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# The full results, or failing those the quick ones.
RESULTS ?= $(if $(wildcard results/mlflow.db),results,$(if $(wildcard results/quick/mlflow.db),results/quick,results))
PORT ?= 5000

.PHONY: all setup test lint ui benchmarks pins

# Further Snakemake arguments go in ARGS, as in: make ARGS="--configfile config/quick.yaml"
all: $(READY)
	$(BIN)/snakemake --cores all --rerun-incomplete $(ARGS)

setup: $(READY)

# Bytecode is compiled on all cores, where pip would use one. Some packages ship files that do not compile.
$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("ovb needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-deps --no-compile -r requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	$(BIN)/python -W ignore -m compileall -qq -j 0 .venv/lib src || true
	touch $@

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/snakefmt --check Snakefile workflow/rules
	$(BIN)/snakemake --lint
	$(BIN)/mypy

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

# One worker and no job runner keep the server at 0.5 GB, and the first two settings keep it off the network.
ui: $(READY)
	@test -f $(RESULTS)/mlflow.db || { echo "No runs in $(RESULTS)/mlflow.db yet: run make first."; exit 1; }
	@$(BIN)/python workflow/scripts/addresses.py "$(RESULTS)/mlflow.db" http://127.0.0.1:$(PORT)
	MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI= MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false \
		$(BIN)/mlflow ui --backend-store-uri sqlite:///$(RESULTS)/mlflow.db --host 127.0.0.1 --port $(PORT) --workers 1

benchmarks: $(READY)
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable '.[peers]'
	$(BIN)/snakemake --cores all benchmarks $(ARGS)

# After a change to pyproject.toml. Needs uv; a test keeps environment.yml in step.
pins:
	uv pip compile --quiet pyproject.toml --extra workflow --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.txt
