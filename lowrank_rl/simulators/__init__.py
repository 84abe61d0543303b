"""The way into a simulator: routes to its states, their verification, the budget, workers."""
