"""The Zarr store, and reading any source as points."""
