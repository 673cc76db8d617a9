"""Land, the sea floor, topographic barriers, and areas of the sea."""
