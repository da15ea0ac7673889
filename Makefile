# Each target is described in book/contributing.md.

PYTHON ?= python3
NB ?= $(basename $(notdir $(wildcard book/*.ipynb)))
LAB ?= lab

BIN := .venv/bin
READY := .venv/.installed
JOURNAL := _build/reproduce
# The experiments are the chapters that call stored_sweep. The verdict reads their rows, so it is last.
SWEEPING := $(basename $(notdir $(shell grep -l stored_sweep book/*.ipynb)))
CHOSEN = $(filter $(SWEEPING),$(NB))
EXPERIMENTS = $(filter-out verdict,$(CHOSEN)) $(filter verdict,$(CHOSEN))
UNKNOWN = $(filter-out $(SWEEPING) verdict,$(if $(filter file,$(origin NB)),,$(NB)))

# Our matrices are small, so processes use the cores better than BLAS threads do.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: book pdf links lab test lint browser notebooks benchmark reproduce assignments pins compiled

book: $(READY)
	$(BIN)/jupyter-book build . --all --warningiserror --keep-going --quiet
	@test -f _build/html/book/intro.html
	@echo "Open $(CURDIR)/_build/html/index.html"

# The site links to the PDF only if this target is about to write it.
pdf: export HJI_PDF := 1
pdf: book
	$(BIN)/python book/_ext/pdf.py

links: $(READY)
	$(BIN)/jupyter-book build . --builder linkcheck --path-output _build/links

lab: $(READY)
	$(BIN)/python book/_ext/lab.py "$(LAB)"
	$(BIN)/jupyter lab "$(LAB)/intro.ipynb"

test: lint compiled
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=book $(BIN)/lint-imports --no-logo

browser: pdf
	$(BIN)/pytest -m browser --numprocesses 2 tests

notebooks: compiled
	$(BIN)/jupyter-nbconvert --to notebook --execute --inplace $(NB:%=book/%.ipynb) \
		--ExecutePreprocessor.record_timing=False

benchmark: compiled
	cd book && HJI_BENCHMARK=1 MPLBACKEND=Agg ipython solver.ipynb
	cd book && HJI_BENCHMARK=1 MPLBACKEND=Agg ipython accuracy.ipynb
	$(MAKE) notebooks NB="solver accuracy"

# The journal keeps finished rows, so that a killed run resumes. A chapter's rows leave it only
# after a full success, and those of the chapters that NB leaves out stay.
reproduce: compiled
	$(if $(UNKNOWN),$(error $(UNKNOWN) stores no sweep: choose NB from $(SWEEPING)))
	cd book && for name in $(EXPERIMENTS); do \
		echo "Recomputing $$name, from $$(date +%H:%M)"; \
		HJI_REPRODUCE="$(CURDIR)/$(JOURNAL)/$$name" MPLBACKEND=Agg ipython $$name.ipynb || exit; \
	done
	$(MAKE) notebooks NB="$(filter-out verdict,$(EXPERIMENTS)) verdict"
	rm -rf $(EXPERIMENTS:%=$(JOURNAL)/%)

assignments: $(READY)
	$(BIN)/python book/assignments/build.py

# Needs uv. It keeps the pins that pyproject.toml still allows.
pins:
	echo "-e .[dask,files]" | uv pip compile - --group dev --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make pins" --quiet -o requirements.txt

# One small solve fills numba's cache, so that the processes after it need not each compile.
compiled: $(READY)
	$(BIN)/python -c "import hji_core; hji_core.solve([[[2, 1], [1, 2]]])"

$(READY): requirements.txt pyproject.toml
	@$(if $(wildcard $(BIN)/pip),$(BIN)/python,$(PYTHON)) book/_ext/supported.py
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r requirements.txt
	touch $@
