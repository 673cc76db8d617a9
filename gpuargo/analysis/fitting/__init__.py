"""The fit of a region's parameters."""
