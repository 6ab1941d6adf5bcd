PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint docs outputs bench coverage realdata papers papers-quick

$(VENV)/base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable .
	touch $@

# One stamp for each group of optional dependencies.
$(VENV)/with-%: $(VENV)/base
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@

# adelie needs NumPy 1, so it has an environment of its own.
$(VENV)-adelie/base:
	$(PYTHON) -m venv $(VENV)-adelie
	$(VENV)-adelie/bin/python -m pip install --quiet adelie "numpy<2"
	touch $@

# So have glum and pyfixest, so that their requirements never change the versions that penreg is timed with.
$(VENV)-frames/base:
	$(PYTHON) -m venv $(VENV)-frames
	$(VENV)-frames/bin/python -m pip install --quiet "glum>=3.4" "pyfixest>=0.60"
	touch $@

demo: $(VENV)/base
	@$(RUN) docs/examples/demo.py

test: $(VENV)/with-test
	OMP_NUM_THREADS=1 $(RUN) -m pytest -q -n 2

lint: $(VENV)/with-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# From scratch each time, because Sphinx does not repeat the warnings of a page that has not changed.
docs: $(VENV)/with-docs
	rm -rf build/docs
	$(RUN) -m sphinx -W --keep-going --quiet docs build/docs
	@echo "Open build/docs/index.html"

outputs: $(VENV)/base
	$(RUN) -m benchmarks.outputs

bench: $(VENV)/with-bench $(VENV)-adelie/base $(VENV)-frames/base
	Rscript -e 'library(glmnet)' >/dev/null 2>&1 \
		|| (apt-get update && apt-get install -y --no-install-recommends r-cran-glmnet) \
		|| echo "Could not install R's glmnet; going on without it."
	Rscript -e 'library(conquer)' >/dev/null 2>&1 \
		|| (apt-get update && apt-get install -y --no-install-recommends r-cran-conquer) \
		|| echo "Could not install R's conquer; going on without it."
	$(RUN) -m benchmarks.speed --adelie-python $(VENV)-adelie/bin/python \
		--frames-python $(VENV)-frames/bin/python $(if $(PART),--part $(PART)) --write
	$(if $(PART),,$(RUN) -m benchmarks.imputation_study cost --write)

coverage: $(VENV)/base
	$(if $(EXTERNAL),PENREG_EXTERNAL_DATA="$(EXTERNAL)") $(RUN) -m benchmarks.coverage --write
	$(RUN) -m benchmarks.outcome_coverage --write
	$(RUN) -m benchmarks.cluster_tuning --write
	$(RUN) -m benchmarks.validation_study --write
	$(RUN) -m benchmarks.imputation_study coverage --write
	$(RUN) -m benchmarks.unequal_rows --write

realdata: $(VENV)/with-realdata
	OMP_NUM_THREADS=1 $(RUN) -m benchmarks.real_data --write
	OMP_NUM_THREADS=1 $(RUN) -m benchmarks.early_stop --write

papers: $(VENV)/base
	$(RUN) -m benchmarks.papers $(if $(EXTERNAL),--external "$(EXTERNAL)")

papers-quick: $(VENV)/base
	$(RUN) -m benchmarks.papers --quick $(if $(EXTERNAL),--external "$(EXTERNAL)")
