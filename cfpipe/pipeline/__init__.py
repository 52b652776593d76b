"""Stages, stores and the cluster: the only code that knows Dask or zarr."""
