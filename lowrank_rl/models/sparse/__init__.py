"""The model of a few terms and kernels, which is exact on simple physics."""
