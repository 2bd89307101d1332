PYTHON ?= python3
# The newest JAX needs Python 3.12 or later: this looks in pyenv, then on the PATH.
NEWEST_PYTHON ?= $(lastword $(shell command -v python3.12 python3.13 python3.14) \
	$(sort $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.1[2-9].*/bin/python)))
# The run-time lower bounds in pyproject.toml, as exact pins.
OLDEST = $(shell sed -n 's/^dependencies = \[\(.*\)\]/\1/p' pyproject.toml | sed 's/>=/==/g; s/,//g')
# What Colab's published list of packages has.
COLAB = jax==0.11.1 jaxlib==0.11.1 flax==0.11.2 optax==0.2.8
PYTEST = -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

.PHONY: demo docs wheel test test-slow test-all lint test-oldest test-newest test-colab test-install benchmarks

demo: .venv/.experiments
	.venv/bin/optax-polyak compare

docs: .venv/.docs
	rm -rf docs/_build docs/generated
	.venv/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir docs/_build/doctrees . docs/_build/html

wheel:
	rm -rf dist
	$(PYTHON) -m pip wheel --quiet --no-deps --wheel-dir dist .

test: .venv/.test
	.venv/bin/python $(PYTEST) -m "not slow"

test-slow: .venv/.test
	.venv/bin/python $(PYTEST) -m slow

test-all: .venv/.test
	.venv/bin/python $(PYTEST)

lint: .venv/.test .venv/.lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable '.[test]' $(OLDEST)
	.venv-oldest/bin/python $(PYTEST)

test-newest:
	$(if $(NEWEST_PYTHON),,$(error No Python 3.12 or later found: set NEWEST_PYTHON))
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable '.[test]'
	.venv-newest/bin/python $(PYTEST)

# The package itself is left out, so that a notebook's first cell must ask for the wheel.
test-colab: wheel
	$(if $(NEWEST_PYTHON),,$(error No Python 3.12 or later found: set NEWEST_PYTHON))
	$(NEWEST_PYTHON) -m venv --clear .venv-colab
	.venv-colab/bin/python -m pip install --quiet $(COLAB) \
		ipykernel matplotlib nbclient pytest scikit-learn
	POLYAK_OPTIMIZE=1 POLYAK_WHEEL="$$(ls "$$PWD"/dist/*.whl)" \
		.venv-colab/bin/python -m pytest tests/docs/test_notebooks.py -k test_runs

test-install: .venv/.test
	POLYAK_INSTALL=1 .venv/bin/python -m pytest tests/docs/test_installation.py

benchmarks: .venv/.benchmarks
	$(if $(DATA),,$(error Name the folder of data sets: make benchmarks DATA=path))
	for name in $(or $(ONLY),speed sweeps minimize learning_rates step_size convex raw_tables restarts lasso directions networks real_size); do \
		.venv/bin/python -m benchmarks.$$name --data "$(DATA)" || exit; done

# Installs the package with the extra of that name. uv takes a quarter of pip's time.
.venv/.%: pyproject.toml
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	test -x .venv/bin/uv || .venv/bin/python -m pip install --quiet uv
	.venv/bin/uv pip install --quiet --python .venv/bin/python --editable '.[$*]'
	touch $@
