# Each target is described in book/contributing.md.

PYTHON ?= python3
NB ?= $(basename $(notdir $(wildcard book/*.ipynb)))

BIN := .venv/bin
READY := .venv/.installed
JOURNAL := _build/reproduce
EXPERIMENTS := weights case1_hidden case2_samples case3_students

# Our matrices are small, so processes use the cores better than BLAS threads do.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: book test lint browser notebooks benchmark reproduce assignments pins compiled

book: $(READY)
	$(BIN)/jupyter-book build . --all --warningiserror --keep-going --quiet
	@test -f _build/html/book/intro.html
	@echo "Open $(CURDIR)/_build/html/index.html"

test: lint compiled
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

browser: book
	$(BIN)/pytest -m browser --numprocesses 2 tests/test_browser.py

notebooks: compiled
	$(BIN)/jupyter-nbconvert --to notebook --execute --inplace $(NB:%=book/%.ipynb) \
		--ExecutePreprocessor.record_timing=False

benchmark: compiled
	cd book && HJI_BENCHMARK=1 MPLBACKEND=Agg ipython solver.ipynb
	$(MAKE) notebooks NB=solver

# The journal keeps finished rows, so that a killed run resumes. It goes only after a full success.
reproduce: compiled
	mkdir -p $(JOURNAL)
	cd book && for name in $(EXPERIMENTS); do \
		HJI_REPRODUCE="$(CURDIR)/$(JOURNAL)" MPLBACKEND=Agg ipython $$name.ipynb || exit; \
	done
	$(MAKE) notebooks NB="$(EXPERIMENTS) verdict"
	rm -r $(JOURNAL)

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
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('Python 3.11 or later is needed: name one, as in make PYTHON=python3.12')"
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r requirements.txt
	touch $@
