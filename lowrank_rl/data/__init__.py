"""Transitions: their store, and the tables and logs that they are read from."""
