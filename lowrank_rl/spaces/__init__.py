"""Any Gymnasium space to indices or vectors, and back."""
