"""The one interface through which everything above does either of gpuargo's two jobs."""
