"""Sections along a path, with the geostrophic flow across them."""
