"""The estimators that the paper compares LME with."""
