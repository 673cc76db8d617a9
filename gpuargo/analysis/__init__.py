"""The analysis of measured values: standard levels, the fit, bad floats, the climatology, tiles and members."""
