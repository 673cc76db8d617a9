"""File formats, quality flags, the Zarr store and mean fields."""
