"""Stores in zarr format 2, as xarray reads them.

Chunks are read and written here with numcodecs, not through zarr. zarr reads a missing chunk as a
fill value and lets two writers share one, and it takes milliseconds to create an array, which a
sweep would pay thousands of times. Here a chunk is one block of setups, written whole by one
worker under a temporary name, and a missing or damaged one is an error.
"""

import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Zstd

from cfpipe import __version__
from cfpipe.core.arrays import Array
from cfpipe.core.errors import ResultsError

FORMAT_VERSION = 1
# The data are noise and runs of zeros, so the faster negative levels lose little.
_CODEC = Zstd(level=-1, checksum=True)

#: A variable, and the index on its first axis if that is cut into slabs of one (scheme or pair).
Slot = tuple[str, int | None]


@dataclass(frozen=True)
class Variable:
    """The description of an array. It is a coordinate if it is named for its one dimension."""

    dims: tuple[str, ...]
    long_name: str
    units: str = "1"
    dtype: str = "<f8"


def write_atomically(path: Path | str, data: bytes, scratch: Path | None = None) -> None:
    """A file appears under its name whole, or not at all. A kill leaves its litter in `scratch`."""
    temporary = f"{scratch or os.path.dirname(path)}/.{uuid.uuid4().hex}.partial"
    try:
        with open(temporary, "wb") as file:
            file.write(data)
        os.replace(temporary, path)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise


def create_store(
    path: Path,
    variables: Mapping[str, Variable],
    sizes: Mapping[str, int],
    values: Mapping[str, Any],
    attrs: Mapping[str, Any],
    chunks: Mapping[str, int] | None = None,
) -> None:
    """Write the metadata, and the arrays in `values`. The others get their chunks later."""
    files: dict[str, Any] = {
        ".zgroup": {"zarr_format": 2},
        ".zattrs": {"format_version": FORMAT_VERSION, "cfpipe_version": __version__, **attrs},
    }
    path.mkdir(parents=True, exist_ok=True)
    for name, variable in variables.items():
        os.makedirs(f"{path}/{name}", exist_ok=True)
        shape = chunk = [sizes[dim] for dim in variable.dims]
        dtype = np.dtype(variable.dtype)
        if name in values:
            whole = np.ascontiguousarray(values[name])
            dtype = whole.dtype
            with open(f"{path}/{name}/{'.'.join('0' * len(shape))}", "wb") as file:
                file.write(_CODEC.encode(whole.view(np.uint8)))
        elif chunks:
            chunk = [chunks.get(dim, sizes[dim]) for dim in variable.dims]
        files[f"{name}/.zarray"] = {
            "zarr_format": 2,
            "shape": shape,
            "chunks": chunk,
            "dtype": dtype.str,
            "fill_value": "NaN" if dtype.kind == "f" else None,
            "order": "C",
            "filters": None,
            "compressor": _CODEC.get_config(),
        }
        files[f"{name}/.zattrs"] = {
            "_ARRAY_DIMENSIONS": variable.dims,
            "long_name": variable.long_name,
            "units": variable.units,
        }
    for name, content in files.items():
        with open(f"{path}/{name}", "wb") as file:
            file.write(json.dumps(content).encode())
    consolidated = {"zarr_consolidated_format": 1, "metadata": files}
    # This comes last: a store opens only once it is there.
    write_atomically(path / ".zmetadata", json.dumps(consolidated).encode(), path.parent)


class Store:
    """An open store. Rows are setups, and they come first in what is read and written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._metadata = json.loads((path / ".zmetadata").read_bytes())["metadata"]
            self.attrs: dict[str, Any] = self._metadata[".zattrs"]
            version = self.attrs["format_version"]
        except (OSError, ValueError, KeyError):
            raise ResultsError(f"{path}: missing or not a store; run the study again") from None
        if version > FORMAT_VERSION:
            raise ResultsError(f"{path}: has format {version}; upgrade cfpipe to open it")
        self.setups: int = self.attrs.get("setups", 0)
        self.chunk: int = self.attrs.get("setups_per_chunk", 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.path,)

    def __contains__(self, name: str) -> bool:
        return f"{name}/.zarray" in self._metadata

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, int]]:
        """The first and the end setup of each chunk that overlaps these setups."""
        stop = self.setups if stop is None else min(stop, self.setups)
        for first in range(start - start % self.chunk, stop, self.chunk):
            yield first, min(first + self.chunk, self.setups)

    def missing(self) -> str | None:
        """The name of a variable that lacks a file, if there is one."""
        for key, array in self._metadata.items():
            name, _, kind = key.rpartition("/")
            if kind != ".zarray":
                continue
            counts = [
                -(-n // step) for n, step in zip(array["shape"], array["chunks"], strict=True)
            ]
            if self._count_chunks(name) < math.prod(counts):
                return name
        return None

    def written(self, slot: Slot) -> int:
        """About how many setups of a slot have their chunks."""
        prefix = "" if slot[1] is None else f"{slot[1]}."
        return min(self.setups, self.chunk * self._count_chunks(slot[0], prefix))

    def available(self, slots: Sequence[Slot], start: int, stop: int) -> int:
        """How many setups from `start` on have their chunks, up to `stop`."""
        end = start
        for first, last in self.blocks(start, stop):
            if not all(os.path.exists(self._file(slot, first)) for slot in slots):
                break
            end = max(start, min(last, stop))
        return end - start

    def read(self, slot: Slot, start: int, stop: int) -> Array:
        pieces = [
            self._read_chunk(slot, first)[max(start - first, 0) : min(stop, last) - first]
            for first, last in self.blocks(start, stop)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def write(self, slot: Slot, start: int, rows: Sequence[Array]) -> None:
        """Write the chunk that begins at `start`. A row may be short on its first axis."""
        shape, axis, dtype = self._layout(slot)
        chunk = np.zeros(shape, dtype)
        by_setup = np.moveaxis(chunk, axis, 0)
        for i, row in enumerate(rows):
            by_setup[(i, slice(len(row))) if np.ndim(row) else i] = row
        data = _CODEC.encode(chunk.reshape(-1).view(np.uint8))
        write_atomically(self._file(slot, start), data, self.path.parent)

    def link(self, slot: Slot, start: int, donor: "Store", donor_slot: Slot) -> None:
        """Take a chunk from a store with the same chunking, without using disk where possible."""
        source, target = donor._file(donor_slot, start), self._file(slot, start)
        try:
            os.link(source, target)
        except FileExistsError:
            pass
        except OSError:
            write_atomically(target, Path(source).read_bytes(), self.path.parent)

    def _count_chunks(self, name: str, prefix: str = "") -> int:
        try:
            with os.scandir(f"{self.path}/{name}") as entries:
                names = (entry.name for entry in entries if entry.name.startswith(prefix))
                return sum(name.replace(".", "").isdigit() for name in names)
        except OSError:
            return 0

    def _dims(self, name: str) -> list[str]:
        return self._metadata[f"{name}/.zattrs"]["_ARRAY_DIMENSIONS"]

    def _layout(self, slot: Slot) -> tuple[list[int], int, str]:
        name, skip = slot[0], slot[1] is not None
        array = self._metadata[f"{name}/.zarray"]
        return array["chunks"][skip:], self._dims(name).index("setup") - skip, array["dtype"]

    def _file(self, slot: Slot, start: int) -> str:
        name, index = slot
        place = [start // self.chunk if dim == "setup" else 0 for dim in self._dims(name)]
        if index is not None:
            place[0] = index
        return f"{self.path}/{name}/{'.'.join(map(str, place))}"

    def _read_chunk(self, slot: Slot, start: int) -> Array:
        shape, axis, dtype = self._layout(slot)
        chunk, file = np.empty(shape, dtype), self._file(slot, start)
        try:
            with open(file, "rb") as stream:
                _CODEC.decode(stream.read(), chunk.reshape(-1).view(np.uint8))
        except (FileNotFoundError, RuntimeError, ValueError):
            raise ResultsError(
                f"{file}: this chunk is missing or damaged; delete it and run the study again"
            ) from None
        return np.moveaxis(chunk, axis, 0)
