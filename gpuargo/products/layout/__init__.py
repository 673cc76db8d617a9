"""Where and when a map or a series speaks: its cells, its times and its masks."""
