"""A low-rank model of a table's rewards and next states together."""
