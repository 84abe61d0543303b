# Each target makes the virtual environment that it needs.
PYTHON ?= python3
# Installs skip compiling, so modules must be cached on first use: the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint test-minimums test-sb3

demo: .venv/.demo
	.venv/bin/lowrank-rl train LowRankMDP-v0 --budget 1e6 --baseline TabularPlanner

test: .venv/.dev
	.venv/bin/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy --strict lowrank_rl

# The oldest versions that pyproject.toml allows, on the tests that lean on them most.
test-minimums: .venv-minimums/.ready
	.venv-minimums/bin/pytest -n 2 tests/test_threads.py tests/simulators/test_noise.py \
		tests/simulators/test_generative.py tests/agents/test_contract.py tests/envs/test_simulator.py

# PyTorch is large, so this group has an environment of its own and stays out of CI.
test-sb3: .venv-sb3/.ready
	.venv-sb3/bin/pytest tests/agents/test_sb3.py

.venv/bin/pip:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | .venv/bin/pip
	.venv/bin/pip install --quiet --no-compile --editable .
	touch $@

.venv/.dev: pyproject.toml | .venv/bin/pip
	.venv/bin/pip install --quiet --no-compile --editable '.[dev]'
	touch $@

.venv-sb3/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-sb3
	.venv-sb3/bin/pip install --quiet --editable '.[sb3,plot]' pytest hypothesis
	touch $@

.venv-minimums/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-minimums
	.venv-minimums/bin/pip install --quiet --no-compile --editable . pytest pytest-xdist hypothesis \
		$$(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml)
	touch $@
