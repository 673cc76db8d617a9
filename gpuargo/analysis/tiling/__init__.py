"""Tiles of space and time, and the linear algebra that kriges them on any engine."""
