"""Draw transitions from any pair of an env, count them, and check them against its episodes."""
