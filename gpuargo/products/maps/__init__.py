"""Maps of values, trends and climatologies."""
