PYTHON ?= python3
BIN := .venv/bin
SEED ?= 0
OUT := runs/quickstart-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install quickstart test lint docs test-oldest

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[all]"
	touch $@

.venv/.developing: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

quickstart: .venv/.installed
	$(BIN)/mec-env train --imitate 2000 --steps 60000 --seed $(SEED) --out $(OUT)
	$(BIN)/mec-env compare $(OUT) --instances 64 --plot $(OUT)/comparison.png

test: .venv/.developing
	$(BIN)/mec-env compile
	$(BIN)/python -m pytest -n 2 --dist loadfile -q

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	$(BIN)/zensical build --strict

# The tests, on the lowest version of each dependency that pyproject.toml allows. Not part of CI.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -E 's/\[[a-z,]+\]//' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | grep -v setuptools \
		| sed 's/>=/==/' > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/constraints.txt -e ".[dev]"
	.venv-oldest/bin/python -m pytest -n 2 --dist loadfile -q
