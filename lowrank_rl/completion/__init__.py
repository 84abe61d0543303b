"""Bayesian matrix completion. Nothing here knows of reinforcement learning."""
