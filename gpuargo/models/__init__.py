"""Covariance models, and their translation into what the kernels evaluate."""
