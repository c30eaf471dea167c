PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
DENSE := $(BIN)/dense
# Tests that need other programs are left to .ci/run, which installs them. So are the slowest.
MARKERS ?= not postgres and not chromium and not tshark and not deployment and not slow

config = $(if $(CONFIG),--config "$(CONFIG)")
# With no config and no models yet, `make tune` takes the demo's grid.
has_models = $(CONFIG)$(MLFLOW_TRACKING_URI)$(ARCHIVE)$(wildcard $(or $(DENSE_HOME),workspace)/mlflow.db)
switched = $(foreach branch,$(OPEN),--open $(branch)) $(foreach branch,$(CLOSE),--close $(branch))

.PHONY: demo install test lint pytest tune ui promote live reproduce bench

demo: $(INSTALLED)
	@$(DENSE) demo $(config)

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv, which takes a few minutes the first time."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev,postgres]"
	@touch $@

test: $(INSTALLED)
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

pytest: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "$(MARKERS)"

tune: $(INSTALLED)
	@$(DENSE) tune $(if $(has_models),$(config),--config ieee118-operated) \
		$(if $(TRIALS),--trials $(TRIALS)) $(if $(JOBS),--jobs $(JOBS)) \
		$(if $(ARCHIVE),--archive "$(ARCHIVE)") $(if $(SNAPSHOTS),--snapshots "$(SNAPSHOTS)")

ui: $(INSTALLED)
	@$(DENSE) ui $(config) $(if $(PORT),--port $(PORT))

promote: $(INSTALLED)
	@$(DENSE) promote $(config) $(if $(TO),--to $(TO)) $(switched) $(if $(VERSION),--version $(VERSION))

live: $(INSTALLED)
	@$(DENSE) live --config "$(or $(CONFIG),ieee118-operated)" $(if $(PORT),--port $(PORT))

reproduce: $(INSTALLED)
	@$(DENSE) reproduce $(ONLY) $(if $(QUICK),--quick)

bench: $(INSTALLED)
	@$(BIN)/python -m benchmarks $(ONLY)
