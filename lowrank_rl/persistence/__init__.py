"""Saved files: their format, and the migrations from earlier releases."""
