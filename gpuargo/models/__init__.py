"""Covariance models: each family whole, and its translation into what the kernels evaluate."""
