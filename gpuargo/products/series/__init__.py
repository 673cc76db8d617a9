"""Area means and heat content through time."""
