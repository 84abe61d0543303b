"""The learners, which hold the maths. They see samples alone, and never import from `mdp`."""
