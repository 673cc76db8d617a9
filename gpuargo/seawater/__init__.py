"""What TEOS-10 makes of temperature and salinity: heat content over layers, and the derived fields."""
