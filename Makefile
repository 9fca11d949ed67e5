RUN = bash scripts/run.sh
# One thread a process: the tests and benchmarks run several at once.
LEAN = OMP_NUM_THREADS=1 $(RUN)
RANKS = 2

# The tests that `make test` repeats on several ranks. `make test-mpi` repeats them all.
ON_RANKS = tests/test_bad_input.py tests/test_storage.py tests/coarse tests/fine \
	tests/test_demos.py::test_bell tests/test_demos.py::test_diode \
	tests/test_capabilities.py::test_ranks_without_cells_or_boundary \
	tests/test_trust.py::test_a_failed_solve_loses_nothing

.PHONY: setup demo test test-mpi lint benchmarks

setup:
	$(RUN) true

demo:
	$(RUN) python demos/demo_bell.py

test:
	$(LEAN) python -m pytest -q -n 2 --dist loadfile
	$(LEAN) mpiexec -n $(RANKS) python -m pytest -q -x -p no:cacheprovider $(ON_RANKS)

test-mpi:
	$(LEAN) mpiexec -n $(RANKS) python -m pytest -q -x -p no:cacheprovider

lint:
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports

benchmarks:
	$(LEAN) python -m benchmarks
