"""Cutting a map or a series into chunks, and having the workers krige them."""
