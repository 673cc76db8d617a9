"""Mean fields: local regressions, blended into one field that can be stored and evaluated anywhere."""
