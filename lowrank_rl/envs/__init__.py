"""The envs of this package: its registered problems, and a function as an env."""
