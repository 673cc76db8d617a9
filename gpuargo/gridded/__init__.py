"""Gridded fields that users bring: satellites' maps, climatologies, and the grids of other products."""
