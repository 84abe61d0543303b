"""Fit functions of vectors. Nothing here knows of reinforcement learning."""
