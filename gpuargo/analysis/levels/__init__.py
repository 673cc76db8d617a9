"""The first step: profiles are put on levels, given their basins, and cleared of spikes."""
