"""Plain numerics, with no statistics and no envs in them."""
