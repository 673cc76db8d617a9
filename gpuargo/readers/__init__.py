"""Reading files: one module for each format, and Argo's rules for which values count."""
