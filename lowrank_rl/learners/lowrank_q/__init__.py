"""The default learner for numbered states: it completes a low-rank Q from every sample."""
