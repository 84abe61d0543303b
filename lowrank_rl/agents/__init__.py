"""The public agents, and the loop that they all run."""
