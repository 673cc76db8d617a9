"""The `cuda` backend. Importing this package imports no CuPy."""
