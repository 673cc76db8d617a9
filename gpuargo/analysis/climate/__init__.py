"""A region's climatology: how it is estimated, and how it is stored."""
