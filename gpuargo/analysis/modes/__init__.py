"""Kriging errors as sums of Fourier modes, for members and series."""
