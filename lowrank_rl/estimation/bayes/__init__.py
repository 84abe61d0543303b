"""Bayesian completion, which the default agent uses."""
