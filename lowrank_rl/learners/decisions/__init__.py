"""Learn from a log with one decision a row, which is a contextual bandit."""
