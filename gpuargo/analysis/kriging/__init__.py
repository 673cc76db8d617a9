"""From a fitted region to values and errors: on levels, at pressures, over layers and on grids."""
