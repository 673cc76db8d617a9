"""Predictions from a whole run: at points, on grids, and as CF files."""
