"""Chunks that hold only a large network's links, as cfpipe and other readers see them."""

import numpy as np
import pytest
import tensorstore
import xarray as xr
from helpers import normal

from cfpipe.core.errors import ResultsError
from cfpipe.storage.scattered import Scattered
from cfpipe.storage.store import Store, Variable, create_store

SIZES = {"setup": 1, "ap": 7, "ue": 150, "other_ue": 150}
SLICES = slice(0, 4), slice(4, 7)


def written(path, share, axes, seed=0):
    rng = np.random.default_rng(seed)
    variables = {"x": Variable(tuple(SIZES), "x", dtype="<c16")}
    attrs = {"setups": 1, "setups_per_chunk": 1}
    create_store(path, variables, SIZES, {}, attrs, {"setup": 1, "ap": 4})
    used = rng.random((7, 150, 150)[:axes]) < share
    dense, store = np.zeros((7, 150, 150), complex), Store(path)
    dense[used] = normal(rng, *dense[used].shape)
    for aps in SLICES:
        index = np.nonzero(used[aps])
        store.write(("x", None), 0, [Scattered(index, dense[aps][index])], aps)
    return store, used, dense


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("share", [0, 1e-4, 0.005, 0.3, 1])
def test_every_reader_gets_the_dense_array(tmp_path, share, axes):
    store, used, dense = written(tmp_path / "x.zarr", share, axes)
    store.check()
    assert (store.read(("x", None), 0, 1)[0] == dense).all()
    assert (xr.open_zarr(store.path).x.values[0] == dense).all()
    spec = {"driver": "zarr", "kvstore": {"driver": "file", "path": str(store.path / "x")}}
    assert (tensorstore.open(spec).result().read().result()[0] == dense).all()
    for aps in SLICES:
        for index in np.nonzero(used[aps]), np.nonzero(np.roll(used[aps], 1, axis=1)):
            assert np.array_equal(store.pick("x", 0, aps, index), dense[aps][index])


def test_any_changed_or_missing_byte_is_damage(tmp_path):
    store, used, _ = written(tmp_path / "x.zarr", 1e-4, 3)
    file = store.path / "x/0.0.0.0"
    good = file.read_bytes()
    for at in range(len(good)):
        for bad in good[:at], good[:at] + bytes([good[at] ^ 4]) + good[at + 1 :]:
            file.write_bytes(bad)
            with pytest.raises(ResultsError, match="damaged"):
                store.check()
            with pytest.raises(ResultsError, match="damaged"):
                store.pick("x", 0, SLICES[0], np.nonzero(used[SLICES[0]]))
