RUN = bash scripts/run.sh
# One thread a process: the tests and benchmarks run several at once.
LEAN = OMP_NUM_THREADS=1 $(RUN)
RANKS = 2

SERIAL = $(LEAN) python -m pytest -q -n 2 --dist loadfile
PARALLEL = $(LEAN) mpiexec -n $(RANKS) python -m pytest -q -x -p no:cacheprovider

.PHONY: setup demo test test-all test-mpi lint docs gallery benchmarks

setup:
	$(RUN) true

demo:
	$(RUN) python demos/demo_bell.py

# Every capability, in a few minutes; and the top folder's on several ranks too. The markers are
# explained in pyproject.toml.
test:
	$(SERIAL) -m "not slow"
	$(PARALLEL) -m "ranks and not slow" tests/test_*.py

# The same, the long runs, and all that could hang on several ranks.
test-all:
	$(SERIAL)
	$(PARALLEL) -m ranks

# Every test on several ranks.
test-mpi:
	$(PARALLEL)

lint:
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports

# The manual, as build/docs/index.html. A broken link or docstring fails the build.
docs:
	$(RUN) sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

# Run every demo, and redraw docs/gallery.
gallery:
	$(LEAN) python scripts/gallery.py

benchmarks:
	$(LEAN) python -m benchmarks
