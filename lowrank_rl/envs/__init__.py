"""The Gymnasium side: envs, the generative-model wrapper and grids over continuous envs."""
