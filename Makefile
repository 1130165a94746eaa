# Every target makes its own environment in $(VENV). PYTHON=... names the Python for that.
VENV ?= .venv
RANKS ?= $(shell nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)

BIN := $(VENV)/bin
RUN := OPENBLAS_NUM_THREADS=1 PATH="$(CURDIR)/$(BIN):$$PATH"
# Six ranks share the cores. pytest must not capture, or the message of an abort would be lost.
MPI_TESTS := MPIR_CVAR_POLLS_BEFORE_YIELD=1 mpiexec -n 6 python -m pytest tests/mpi --with-mpi \
	-q -x --capture=no -p no:cacheprovider -p no:xdist
TESTS := python -m pytest -q -n $(RANKS) --dist loadfile --maxprocesses 8

.PHONY: demo test test-slow test-slow-mpi test-all test-mpi test-slurm soak lint bench validate \
	calibrate papers clean

demo: $(VENV)/.run
	@mkdir -p results
	$(RUN) mpiexec -n $(RANKS) hpcsim run itoh-press -o results/demo.h5 --overwrite
	$(RUN) hpcsim-analyze series results/demo.h5 --from 96 --to 112 --every 2
	@$(RUN) hpcsim-analyze series results/demo.h5 --plot results/demo.png >/dev/null 2>&1
	@echo "The figure is $(CURDIR)/results/demo.png"

test: $(VENV)/.develop
	$(RUN) $(TESTS) -m "not slow"
	$(RUN) $(MPI_TESTS) -m "not slow"

test-slow: $(VENV)/.develop
	$(RUN) $(TESTS) -m slow

test-slow-mpi: $(VENV)/.develop
	$(RUN) $(MPI_TESTS) -m slow

test-all: test test-slow test-slow-mpi

test-mpi: $(VENV)/.develop
	$(RUN) $(MPI_TESTS)

# As root, with Debian's slurm-wlm, munge, iproute2 and fuse3.
test-slurm: $(VENV)/.develop
	$(RUN) python -m pytest -q tests/hosts

soak: $(VENV)/.develop
	$(RUN) python tests/soak.py --kills 1000 --jobs 3

lint: $(VENV)/.develop
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

bench: $(VENV)/.develop
	$(RUN) python benchmarks/speed.py
	$(RUN) python benchmarks/regressions.py 0c5d679
	$(RUN) python benchmarks/sparse.py
	$(RUN) python benchmarks/formulas.py
	$(RUN) python benchmarks/landscapes.py
	$(RUN) python benchmarks/scaling.py
	$(RUN) python benchmarks/overheads.py
	$(RUN) python benchmarks/awkward.py
	$(RUN) python benchmarks/many_ranks.py

validate: $(VENV)/.develop
	$(RUN) python validation/reference_values.py --ranks $(RANKS)
	$(RUN) python validation/tiling_error.py --ranks $(RANKS)

calibrate: $(VENV)/.develop
	$(RUN) python validation/calibrate_draws.py --ranks $(RANKS)
	$(RUN) python validation/calibrate.py --ranks $(RANKS)

papers: $(VENV)/.develop
	$(RUN) python validation/papers.py --ranks $(RANKS)

clean:
	rm -rf $(VENV) build dist

$(VENV)/.run: pyproject.toml
	@PYTHON="$(PYTHON)" sh make-venv.sh "$(VENV)"
	@touch $@

$(VENV)/.develop: $(VENV)/.run
	$(BIN)/python -m pip install -q -e '.[mpich,test,lint,validate]'
	@touch $@
