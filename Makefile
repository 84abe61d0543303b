# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test lint test-sb3

demo: .venv/.demo
	.venv/bin/lowrank-rl train LowRankMDP-v0 --budget 1e6 --baseline TabularPlanner

test: .venv/.dev
	.venv/bin/pytest -n auto --maxprocesses 4

lint: .venv/.dev
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy --strict lowrank_rl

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
