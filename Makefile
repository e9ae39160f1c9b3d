RUN := scripts/with-firedrake
# The tests for $(1) ranks. Only the first reports, and those that wait leave their core to the others.
on_ranks = OMPI_MCA_mpi_yield_when_idle=1 $(RUN) mpiexec -n 1 python -m pytest -m 'parallel[$(1)]' : \
	-n $$(($(1) - 1)) python -m pytest -m 'parallel[$(1)]' -p no:cacheprovider --no-header -qq --tb=short

.PHONY: demo test sweep lint docs paper bench

demo:
	$(RUN) python demos/gross_pitaevskii.py

# Tests compile far more than they compute, and at -O1 that takes under half the time.
test sweep: export PYOP2_CFLAGS := -O1
sweep: export PYTEST_ADDOPTS += --sweep
test sweep:
	$(RUN) python -m pytest -n 2 --dist worksteal -m 'not parallel or parallel[1]'
	$(call on_ranks,2)
	$(call on_ranks,3)

lint:
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy
	$(RUN) python -c 'from importlinter.cli import lint_imports_command as main; main()'

docs:
	$(RUN) python -m sphinx -W --keep-going -q docs build/docs

paper:
	$(RUN) python -m experiments.figures

bench:
	$(RUN) python -m benchmarks $(CASE)
