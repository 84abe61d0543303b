"""Tune the parameters of a user's rule, in a fitted model and on real episodes."""
