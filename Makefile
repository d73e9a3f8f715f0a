PYTHON ?= python3

.PHONY: demo test lint notebooks

demo: .venv/ready
	.venv/bin/zoctn-gpb demo

test: .venv-test/ready
	.venv-test/bin/pytest -q -n 2

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

notebooks: .venv-test/ready
	.venv-test/bin/python notebooks/run.py

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e .
	touch $@

.venv-test/ready: pyproject.toml
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/python -m pip install -q -e ".[test,lint]"
	touch $@
