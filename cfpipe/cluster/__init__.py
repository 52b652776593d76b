"""Running tasks on Dask, locally or in a batch queue. It knows nothing of radio."""
