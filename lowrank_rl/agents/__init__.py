"""Learners. They see samples alone, so nothing here imports from `mdp`."""
