"""Choose among policies on some real episodes, and report on others."""
