"""Models with known dynamics: readers, generators and the exact solver."""
