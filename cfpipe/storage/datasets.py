"""Stores as xarray's datasets, which can be written out again in any of its formats."""

import xarray as xr

from cfpipe.storage.store import Store


def open_store(store: Store) -> xr.Dataset:
    """Lazily. xarray would take a variable's codec along to zarr format 3, which refuses it."""
    dataset = xr.open_zarr(store.path)
    for variable in dataset.variables.values():
        variable.encoding = {}
    dataset.attrs |= {key: x for key, x in store.attrs.items() if key != "coordinates"}
    dataset.encoding["source"] = str(store.path.absolute())
    return dataset


def load_store(store: Store) -> xr.Dataset:
    """The same in memory, in a tenth of the time that zarr takes for a small store."""
    variables = {}
    for name, attrs, values in store.variables():
        dims = attrs.pop("_ARRAY_DIMENSIONS")
        if attrs.pop("_Encoding", None):
            dims, values = dims[:1], [b"".join(row).decode() for row in values.tolist()]
        variables[name] = xr.Variable(dims, values, attrs)
    attrs = dict(store.attrs)
    beside = attrs.pop("coordinates", "").split()  # as xarray itself reads that attribute
    return xr.Dataset(variables, attrs=attrs).set_coords(beside)
