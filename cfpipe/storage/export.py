"""Writing arrays over the setups as .npz, .nc or .mat, with only a piece of them in memory."""

import os
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError
from cfpipe.storage.store import Variable

MAX_MAT_BYTES = 2e9
Pieces = Iterable[dict[str, Array]]


def write(
    path: Path,
    pieces: Pieces,
    setups: int,
    described: Mapping[str, Variable],
    attrs: dict[str, Any],
) -> None:
    """The file appears whole or not at all. Each piece has the setups on its arrays' first axis."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".cfpipe-", dir=path.parent) as scratch:
        built, kind = Path(scratch) / "built", path.suffix.lower()
        if kind == ".nc":
            _netcdf(built, pieces, setups, described, attrs)
        elif kind == ".npz":
            _npz(built, pieces, setups, attrs["data_share"])
        else:
            _mat(built, map(_as_in_matlab, pieces), setups, attrs["data_share"])
        os.replace(built, path)


def _spooled(folder: Path, pieces: Pieces) -> dict[str, Array]:
    """Append each array's bytes to a file of its name. Returns a first row of each."""
    first: dict[str, Array] = {}
    for piece in pieces:
        for name, values in piece.items():
            first.setdefault(name, values[0].copy())
            with (folder / name).open("ab") as file:
                file.write(np.ascontiguousarray(values).data)
    return first


def _npz(path: Path, pieces: Pieces, setups: int, data_share: float) -> None:
    rows = _spooled(path.parent, pieces)
    with zipfile.ZipFile(path, "w") as archive:
        for name, row in rows.items():
            header = {"descr": row.dtype.str, "fortran_order": False, "shape": (setups, *row.shape)}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                with (path.parent / name).open("rb") as file:
                    shutil.copyfileobj(file, member)
        with archive.open("data_share.npy", "w") as member:
            np.save(member, data_share)


def _netcdf(
    path: Path,
    pieces: Pieces,
    setups: int,
    described: Mapping[str, Variable],
    attrs: dict[str, Any],
) -> None:
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        file.attrs.update({key: str(x) if isinstance(x, bool) else x for key, x in attrs.items()})
        file.dimensions["setup"], start = setups, 0
        for piece in pieces:
            for name, values in piece.items():
                plain = values.astype("i1") if values.dtype == bool else values
                if name not in file.variables:
                    about = described[name]
                    for dim, size in zip(about.dims, values.shape, strict=True):
                        if dim not in file.dimensions:
                            file.dimensions[dim] = size
                    variable = file.create_variable(name, about.dims, plain.dtype)
                    variable.attrs.update(long_name=about.long_name, units=about.units)
                    if values.dtype == bool:  # xarray's mark for it
                        variable.attrs["dtype"] = "bool"
                file.variables[name][start : start + len(values)] = plain
            start += len(piece["se"])


def _as_in_matlab(piece: dict[str, Array]) -> dict[str, Array]:
    """Under the names of the field's scripts, in MATLAB's order, with imaginary parts apart."""
    arrays = dict(piece)
    arrays["gainOverNoisedB"], arrays["D"] = arrays.pop("gain_db"), arrays.pop("serves")
    arrays["pilotIndex"] = arrays.pop("pilot") + 1
    for role in "ap", "ue":
        arrays[f"{role.upper()}positions"] = arrays.pop(f"{role}_position_m") @ np.array([1, 1j])
    if "correlation" in arrays:
        arrays["R"] = np.moveaxis(arrays.pop("correlation"), (3, 4), (1, 2))
    if "channel_mean" in arrays:
        arrays["HMean"] = np.moveaxis(arrays.pop("channel_mean"), 3, 1)
    parts = {}
    for name, values in arrays.items():
        by_column = values.transpose(0, *range(values.ndim - 1, 0, -1))
        parts[name] = by_column.real.astype("<f8")
        if values.dtype.kind == "c":
            parts[f"{name}.imag"] = by_column.imag.astype("<f8")
    return parts


def _mat(path: Path, pieces: Pieces, setups: int, data_share: float) -> None:
    """Level 5, with the setups on the last axis. SciPy would hold a whole variable three times."""
    from scipy.io import savemat

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    rows = _spooled(path.parent, pieces)
    with path.open("wb") as file:
        savemat(file, {"data_share": data_share})
        for name, row in ((name, row) for name, row in rows.items() if "." not in name):
            parts, size = [x for x in (name, f"{name}.imag") if x in rows], row.nbytes * setups
            if size * len(parts) > MAX_MAT_BYTES:
                raise InputError(
                    f"--out: {name} is past the 2 GB of a .mat variable; use .nc or .npz"
                )
            shape = (*(row.shape[::-1] or (1,)), setups)
            head = element(
                6, struct.pack("<II", 6 | 0x800 * (len(parts) - 1), 0)
            )  # double, complex
            head += element(5, struct.pack(f"<{len(shape)}i", *shape)) + element(1, name.encode())
            file.write(struct.pack("<II", 14, len(head) + len(parts) * (8 + size)) + head)
            for part in parts:
                file.write(struct.pack("<II", 9, size))
                with (path.parent / part).open("rb") as values:
                    shutil.copyfileobj(values, file)
