"""The peers: a tabular planner and two kinds of Q-learning."""
