"""Stores in zarr format 2, as xarray and tensorstore read them.

Chunks are read and written here with numcodecs, not through zarr. zarr reads a missing chunk as a
fill value and lets two writers share one, and it takes milliseconds to create an array, which a
sweep would pay thousands of times. Here a chunk is one batch of setups, or a slice of one large
network's APs, written whole by one worker under a temporary name. A missing or damaged one is an
error.
"""

import hashlib
import itertools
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
from cfpipe.core.arrays import Array, Ints
from cfpipe.core.errors import ResultsError
from cfpipe.storage import scattered

FORMAT_VERSION = 3
# The data are noise and runs of zeros, so the faster negative levels lose little. Each frame
# carries a checksum, which any decoder verifies. tensorstore refuses metadata that say so.
_CODEC = Zstd(level=-1, checksum=True)
_COMPRESSOR = {"id": "zstd", "level": -1}
EVERY_AP = slice(None)

#: A variable, and the index on its first axis if that is cut into slabs of one (scheme or pair).
ArrayKey = tuple[str, int | None]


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


def _write_anew(path: str, data: bytes) -> None:
    """A file that is there already may be a hard link, whose other names must keep their data."""
    try:
        with open(path, "xb") as file:
            file.write(data)
    except FileExistsError:
        write_atomically(path, data)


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
        dtype, text = np.dtype(variable.dtype), dict[str, Any]()
        if name in values:
            whole = np.ascontiguousarray(values[name])
            if whole.dtype.kind == "U":
                # As netCDF's rows of characters. tensorstore has no other text that xarray can also
                # write out again.
                encoded = np.char.encode(whole, "utf-8")
                whole = encoded.view("S1").reshape(len(whole), encoded.itemsize)
                shape = chunk = list(whole.shape)
                text = {
                    "_Encoding": "utf-8",
                    "_ARRAY_DIMENSIONS": [*variable.dims, f"string{shape[1]}"],
                }
            dtype = whole.dtype
            _write_anew(
                f"{path}/{name}/{'.'.join('0' * len(shape))}", _CODEC.encode(whole.view(np.uint8))
            )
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
            "compressor": _COMPRESSOR,
        }
        files[f"{name}/.zattrs"] = {
            "_ARRAY_DIMENSIONS": variable.dims,
            "long_name": variable.long_name,
            "units": variable.units,
            **text,
        }
    for name, content in files.items():
        _write_anew(f"{path}/{name}", json.dumps(content).encode())
    consolidated = {"zarr_consolidated_format": 1, "metadata": files}
    # This comes last: a store opens only once it is there.
    write_atomically(path / ".zmetadata", json.dumps(consolidated).encode(), path.parent)


class Store:
    """An open store. Rows are setups, or in paths.zarr APs, and they come first in what is read.

    Until a store is `trusted`, a chunk counts as there only if it decodes.
    """

    def __init__(self, path: Path, trusted: bool = True) -> None:
        self.path, self.trusted = path, trusted
        try:
            self._metadata = json.loads((path / ".zmetadata").read_bytes())["metadata"]
            self.attrs: dict[str, Any] = self._metadata[".zattrs"]
            self.version: int = self.attrs["format_version"]
        except (OSError, ValueError, KeyError):
            raise ResultsError(f"{path}: missing or not a store; run the study again") from None
        if self.version > FORMAT_VERSION:
            raise NewerFormat(f"{path}: has format {self.version}; upgrade cfpipe to open it")
        self.setups: int = self.attrs.get("setups", 0)
        self.chunk: int = self.attrs.get("setups_per_chunk", 1)
        self._rows: str = self.attrs.get("rows", "setup")
        self._held: dict[str, tuple[str, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.path,)

    def __contains__(self, name: str) -> bool:
        return f"{name}/.zarray" in self._metadata

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, int]]:
        """The first and the end row of each chunk that overlaps these rows."""
        stop = self.setups if stop is None else min(stop, self.setups)
        for first in range(start - start % self.chunk, stop, self.chunk):
            yield first, min(first + self.chunk, self.setups)

    def _files(self) -> Iterator[tuple[str, list[str]]]:
        """Each variable's name, and the names of the chunks that it should have."""
        for key, array in self._metadata.items():
            name, _, kind = key.rpartition("/")
            if kind == ".zarray":
                pairs = zip(array["shape"], array["chunks"], strict=True)
                places = itertools.product(*(map(str, range(-(-n // step))) for n, step in pairs))
                yield name, [".".join(place) for place in places]

    def missing(self) -> str | None:
        """The name of a variable that lacks a file, if there is one."""
        for name, chunks in self._files():
            if not os.path.isdir(f"{self.path}/{name}") or set(chunks) - set(
                os.listdir(f"{self.path}/{name}")
            ):
                return name
        return None

    def damaged(self) -> bool:
        """Whether any file is missing or is not what was written. This reads them all."""
        try:
            for key, content in self._metadata.items():
                if json.loads((self.path / key).read_bytes()) != content:
                    return True
        except (OSError, ValueError):
            return True
        files = ((name, f"{self.path}/{name}/{x}") for name, xs in self._files() for x in xs)
        return not all(self._intact(name, file) for name, file in files)

    def fingerprint(self) -> str:
        """Of its files' names, sizes and times, which change with any write to them."""
        seen = hashlib.sha256()
        for folder, folders, files in os.walk(self.path):
            folders.sort()
            for name in sorted(set(files) - {".snakemake_timestamp"}):
                status = os.stat(f"{folder}/{name}")
                seen.update(
                    f"{name} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}".encode()
                )
        return seen.hexdigest()[:24]

    def written(self, array_key: ArrayKey) -> int:
        """About how many rows of an array have their chunks."""
        prefix, folder = (
            "" if array_key[1] is None else f"{array_key[1]}.",
            f"{self.path}/{array_key[0]}",
        )
        names = os.listdir(folder) if os.path.isdir(folder) else []
        count = sum(name.startswith(prefix) and name[0] != "." for name in names)
        return min(self.setups, self.chunk * count // len(self._cuts(array_key[0], EVERY_AP)))

    def available(
        self, arrays: Sequence[ArrayKey], start: int, stop: int, aps: slice = EVERY_AP
    ) -> int:
        """How many rows from `start` on have their chunks, up to `stop`."""
        end = start
        for first, last in self.batches(start, stop):
            files = (
                (s[0], self._file(s, first, cut)) for s in arrays for cut in self._cuts(s[0], aps)
            )
            if not all(
                os.path.exists(x) and (self.trusted or self._intact(n, x)) for n, x in files
            ):
                break
            end = max(start, min(last, stop))
        return end - start

    def read(self, array_key: ArrayKey, start: int, stop: int, aps: slice = EVERY_AP) -> Array:
        pieces = [
            self._read_batch(array_key, first, aps)[max(start - first, 0) : min(stop, last) - first]
            for first, last in self.batches(start, stop)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def pick(self, name: str, row: int, aps: slice, index: tuple[Ints, ...]) -> Array:
        """One row's entries at an index. It is quick if the row was `Scattered` with just that."""
        array, cuts = self._array(name), self._cuts(name, aps)
        data = _verified(self._file((name, None), row, cuts[0]), array)
        if scattered.is_scattered(data) and len(cuts) == 1:
            found = scattered.pick(data, index, tuple(array["chunks"][1:]), array["dtype"])
            if found is not None:
                return found
        return self.read((name, None), row, row + 1, aps)[0][index]

    def whole(self, name: str) -> Array:
        """A variable that has no rows."""
        return self._decoded(name, f"{self.path}/{name}/{'.'.join('0' * len(self._dims(name)))}")

    def variables(self) -> Iterator[tuple[str, dict[str, Any], Any]]:
        """Each one's name, attributes and values."""
        for name, chunks in self._files():
            shape, steps = self._array(name)["shape"], self._array(name)["chunks"]
            padded = [-(-size // step) * step for size, step in zip(shape, steps, strict=True)]
            values = np.empty(padded, self._array(name)["dtype"])
            for chunk in chunks:
                places = zip(map(int, chunk.split(".")), steps, strict=True)
                index = tuple(slice(i * step, (i + 1) * step) for i, step in places)
                values[index] = self._decoded(name, f"{self.path}/{name}/{chunk}")
            yield name, dict(self._metadata[f"{name}/.zattrs"]), values[tuple(map(slice, shape))]

    def write(
        self, array_key: ArrayKey, start: int, rows: Sequence[Any], aps: slice = EVERY_AP
    ) -> None:
        """Write the chunk that begins at `start` and at `aps`.

        A row is an array, which may be short on any axis, or a list along its first axis. The only
        row of a chunk may be `Scattered`.
        """
        name, array = array_key[0], self._array(array_key[0])
        if isinstance(rows[0], scattered.Scattered):
            data = scattered.encode(rows[0], tuple(array["chunks"][1:]), array["dtype"])
        else:
            chunk = np.zeros(array["chunks"], array["dtype"])
            by_row = self._by_row(array_key, chunk)
            for i, row in enumerate(rows):
                if isinstance(row, list):
                    for j, part in enumerate(row):
                        by_row[i, j] = part
                else:
                    by_row[i, ...][tuple(map(slice, np.shape(row)))] = row
            data = _CODEC.encode(chunk.reshape(-1).view(np.uint8))
        write_atomically(
            self._file(array_key, start, self._cuts(name, aps)[0]), data, self.path.parent
        )

    def alike(self, array_key: ArrayKey, cache_source: "Store", source_key: ArrayKey) -> bool:
        """Whether a chunk of that store can stand for one of this store's."""
        return self._array(array_key[0])["chunks"] == cache_source._array(source_key[0])["chunks"]

    def link(
        self,
        array_key: ArrayKey,
        start: int,
        cache_source: "Store",
        source_key: ArrayKey,
        aps: slice = EVERY_AP,
    ) -> None:
        """Take a chunk from a store that is `alike`, without using disk where possible."""
        cut = self._cuts(array_key[0], aps)[0]
        source, target = (
            cache_source._file(source_key, start, cut),
            self._file(array_key, start, cut),
        )
        if source == target:
            return
        Path(target).unlink(missing_ok=True)
        try:
            os.link(source, target)
        except OSError:
            write_atomically(target, Path(source).read_bytes(), self.path.parent)

    def _array(self, name: str) -> dict[str, Any]:
        return self._metadata[f"{name}/.zarray"]

    def _dims(self, name: str) -> list[str]:
        return self._metadata[f"{name}/.zattrs"]["_ARRAY_DIMENSIONS"]

    def _ap_axis(self, name: str) -> int | None:
        dims = self._dims(name)
        return dims.index("ap") if "ap" in dims and self._rows != "ap" else None

    def _cuts(self, name: str, aps: slice) -> range:
        """The chunks along the APs that overlap these."""
        if (axis := self._ap_axis(name)) is None:
            return range(1)
        array = self._array(name)
        first, last, _ = aps.indices(array["shape"][axis])
        return range(first // array["chunks"][axis], -(-last // array["chunks"][axis]))

    def _by_row(self, array_key: ArrayKey, chunk: Array) -> Array:
        axis = self._dims(array_key[0]).index(self._rows)
        by_row = chunk.transpose(axis, *range(axis), *range(axis + 1, chunk.ndim))
        return by_row if array_key[1] is None else by_row[:, 0]

    def _file(self, array_key: ArrayKey, start: int, cut: int) -> str:
        name, index = array_key
        own = {"ap": cut, self._rows: start // self.chunk}
        place = [own.get(dim, 0) for dim in self._dims(name)]
        if index is not None:
            place[0] = index
        return f"{self.path}/{name}/{'.'.join(map(str, place))}"

    def _read_batch(self, array_key: ArrayKey, start: int, aps: slice) -> Array:
        name, cuts = array_key[0], self._cuts(array_key[0], aps)
        files = [self._file(array_key, start, cut) for cut in cuts]
        axis, array = self._ap_axis(name), self._array(name)
        if axis is None:
            return self._by_row(array_key, self._decoded(name, files[0]))
        first, last, _ = aps.indices(array["shape"][axis])
        if len(files) > 1:
            chunk = np.concatenate([self._decoded(name, file) for file in files], axis)
        elif self._held.get(name, ("",))[0] == files[0]:
            chunk = self._held[name][1]
        else:
            chunk = self._decoded(name, files[0])
            if 2 * (last - first) < array["chunks"][axis] == array["shape"][axis]:
                self._held[name] = files[0], chunk  # format 1 has a large network in one chunk
        offset = cuts[0] * array["chunks"][axis]
        return self._by_row(
            array_key, chunk[(slice(None),) * axis + (slice(first - offset, last - offset),)]
        )

    def _decoded(self, name: str, file: str) -> Array:
        array = self._array(name)
        data, chunk = _verified(file, array), np.empty(array["chunks"], array["dtype"])
        try:
            _CODEC.decode(data, chunk.reshape(-1).view(np.uint8))
        except (RuntimeError, ValueError):
            raise _damage(file) from None
        return chunk

    def _intact(self, name: str, file: str) -> bool:
        try:
            data = _verified(file, self._array(name))
            if not scattered.is_scattered(data):
                _CODEC.decode(data)
        except (ResultsError, RuntimeError, ValueError):
            return False
        return True


class NewerFormat(ResultsError):
    """A store that a later release wrote. It is never taken for a damaged one, nor replaced."""


def _damage(file: str) -> ResultsError:
    return ResultsError(f"{file}: this chunk is missing or damaged; run the study again")


def _verified(file: str, array: Mapping[str, Any]) -> bytes:
    """A chunk's file. It has a checksum that decoding verifies, unless that is done here."""
    try:
        with open(file, "rb", buffering=0) as stream:
            data = stream.readall()
    except FileNotFoundError:
        raise _damage(file) from None
    size = math.prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize
    if not (scattered.is_intact(data, size) or _content_size(data) == size):
        raise _damage(file)
    return data


def _content_size(frame: bytes) -> int | None:
    """What a Zstandard frame with a checksum says that it unpacks to (RFC 8878, 3.1.1.1)."""
    if frame[:4] != b"\x28\xb5\x2f\xfd" or len(frame) < 9 or not frame[4] & 4:
        return None
    single, kind = frame[4] >> 5 & 1, frame[4] >> 6
    field = frame[6 - single : 6 - single + (single, 2, 4, 8)[kind]]
    return int.from_bytes(field, "little") + 256 * (kind == 1)
