"""Continuous envs on a grid."""
