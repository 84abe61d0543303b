"""The default learner for vectors of numbers: an actor-critic in a fitted dynamics model."""
