RUN := scripts/with-firedrake

.PHONY: demo test lint

demo:
	$(RUN) python demos/gross_pitaevskii.py

test:
	$(RUN) python -m pytest -n 2 -m 'not parallel'

lint:
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy
