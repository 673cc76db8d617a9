"""m5: measured values, as a mean profile plus nine fields."""
