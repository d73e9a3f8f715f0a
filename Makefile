PYTHON ?= python3

.PHONY: demo test test-slow test-oldest test-newest lint notebooks docs wheel

demo: .venv/ready
	.venv/bin/zoctn-gpb demo

test: .venv-test/ready
	.venv-test/bin/pytest -q -n 2 --dist worksteal

# The long simulations, and the guide on a real book.
test-slow: .venv-test/ready
	.venv-test/bin/pytest -q -n 2 --dist worksteal -m slow

# The tests at the lowest version of each dependency that pyproject.toml allows.
test-oldest: .venv-test/ready
	.venv-test/bin/uv venv -q --clear --python .venv-test/bin/python .venv-oldest
	.venv-test/bin/uv pip install -q --python .venv-oldest --resolution lowest-direct -e ".[test,dask]"
	.venv-oldest/bin/pytest -q -n 2

# The tests on another Python, with the newest dependencies: make test-newest PYTHON=python3.13
test-newest: .venv-test/ready
	.venv-test/bin/uv venv -q --clear --python $(PYTHON) .venv-newest
	.venv-test/bin/uv pip install -q --python .venv-newest -e ".[test]"
	.venv-newest/bin/pytest -q -n 2

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

notebooks: .venv-test/ready
	.venv-test/bin/python notebooks/run.py

# The site, in build/site. A broken link or a public name without a reference fails it.
docs: .venv-test/docs-ready
	rm -rf build/site build/doctrees
	.venv-test/bin/sphinx-build -q -W --keep-going -c docs -d build/doctrees . build/site
	cp build/site/README.html build/site/index.html

# Build a wheel, and use it from outside the checkout.
wheel: .venv-test/ready
	rm -rf dist
	.venv-test/bin/python -m pip wheel -q --no-deps -w dist .
	.venv-test/bin/python -m pip install -q --no-deps --target dist/site dist/*.whl
	cd dist/site && test -f zoctn_gpb/py.typed -a -f zoctn_gpb/data/freddie/loans.sql -a -f zoctn_gpb/data/areas.csv
	cd dist/site && ../../.venv-test/bin/python -m zoctn_gpb explain ../../tests/stored/v1/flexible.zoctn \
		../../tests/stored/v1/loans.csv --out ../check --quiet

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e .
	touch $@

.venv-test/docs-ready: .venv-test/ready
	.venv-test/bin/python -m pip install -q -e ".[docs]"
	touch $@

.venv-test/ready: pyproject.toml
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/python -m pip install -q -e ".[test,lint]"
	touch $@
