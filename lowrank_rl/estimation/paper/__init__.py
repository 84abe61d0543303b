"""The paper's Leveraged Matrix Estimation, one module per step."""
