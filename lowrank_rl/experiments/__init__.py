"""Run agents on envs over seeds and budgets, and report the results."""
