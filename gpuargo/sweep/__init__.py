"""Job files, regions, Dask clusters and what a run stores."""
