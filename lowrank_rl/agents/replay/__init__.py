"""The default learner: LME's phases on replayed transitions. docs/method.md explains it."""
