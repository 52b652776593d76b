"""Named arrays from .mat (v5 to v7.3) and .npz files. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError

MAX_ELEMENTS = 250_000_000


def read_arrays(path: Path, names: tuple[str, ...]) -> tuple[dict[str, Array], list[str]]:
    """Those of `names` that the file has, and the names of all its variables."""
    try:
        with path.open("rb") as file:
            head = file.read(520)
    except OSError as error:
        raise InputError(f"{error.strerror}; check the path") from None
    if head.startswith(b"# Created by Octave"):
        raise InputError("this is Octave's text format; save it again with save -v7")
    read = _npz if head.startswith(b"PK") else _hdf5 if head[512:516] == b"\x89HDF" else _mat
    try:
        return read(path, names)
    except InputError:
        raise
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise InputError(
            f"cannot be read as a .mat or .npz file ({error}); save it again as one"
        ) from None


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(
            f"{name} has {math.prod(shape):.1e} entries, past the limit of {MAX_ELEMENTS:.1e}; "
            "split the setups over several files"
        )


def _npz(path: Path, names: tuple[str, ...]) -> tuple[dict[str, Array], list[str]]:
    with zipfile.ZipFile(path) as archive:
        present = [member.removesuffix(".npy") for member in archive.namelist()]
        arrays = {}
        for name in set(names) & set(present):
            _check_size(name, (archive.getinfo(f"{name}.npy").file_size // 16,))
            with archive.open(f"{name}.npy") as member:
                try:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                except ValueError:
                    raise InputError(f"{name} is not a plain numeric array; save one") from None
    return arrays, present


def _mat(path: Path, names: tuple[str, ...]) -> tuple[dict[str, Array], list[str]]:
    from scipy import io, sparse

    # whosmat fails on MATLAB's objects, which a padded workspace may well hold.
    loaded = io.loadmat(path, appendmat=False, variable_names=names)
    arrays = {name: loaded[name] for name in names if name in loaded}
    for name, value in arrays.items():
        _check_size(name, value.shape)
    dense = {name: x.toarray() if sparse.issparse(x) else x for name, x in arrays.items()}
    try:
        return dense, [entry[0] for entry in io.whosmat(path, appendmat=False)]
    except (TypeError, ValueError):
        return dense, list(dense)


def _hdf5(path: Path, names: tuple[str, ...]) -> tuple[dict[str, Array], list[str]]:
    import h5py

    with h5py.File(path, "r") as file:
        present = [name for name in file if not name.startswith("#")]
        return {name: _hdf5_array(name, file[name]) for name in names if name in present}, present


def _hdf5_array(name: str, node: Any) -> Array:
    from scipy import sparse

    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        _check_size(name, shape)
        if "data" not in node:
            return np.zeros(shape)
        return sparse.csc_array((node["data"][:], node["ir"][:], node["jc"][:]), shape).toarray()
    kind = node.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if not hasattr(node, "shape") or kind in ("char", "cell", "string", "table"):
        raise InputError(f"{name} is not a plain numeric array; save one")
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    _check_size(name, node.shape)
    values = node[()]
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.T  # MATLAB's arrays are column-major
