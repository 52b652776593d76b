"""Stores in zarr format 2, as xarray and tensorstore read them.

Chunks are read and written here with numcodecs, not through zarr. zarr reads a missing chunk as a
fill value and lets two writers share one, and it takes milliseconds to create an array, which a
sweep would pay thousands of times. Here a chunk is one batch of setups, or a slice of one large
network's APs, written whole by one worker under a temporary name. One that is missing, damaged or
of another result is an error.
"""

import hashlib
import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Zstd

from cfpipe import __version__
from cfpipe.core.arrays import Array, Ints
from cfpipe.core.errors import ResultsError
from cfpipe.core.reads import NO_READS
from cfpipe.storage import proofs, scattered
from cfpipe.storage.files import read_json, write_atomically

FORMAT_VERSION = 4
# The data are noise and runs of zeros, so the faster negative levels lose little. At −7 the search
# for a repeat moves in steps of eight bytes, which is one number. Each frame carries a checksum,
# which any decoder verifies. tensorstore refuses metadata that say so.
_CODEC = Zstd(level=-7, checksum=True)
_COMPRESSOR = {"id": "zstd", "level": -7}
#: A copy of a store's attributes. xarray replaces them when a user adds a variable.
_OWN_ATTRS = ".cfpipe"
EVERY_AP = slice(None)

#: A variable, and the index on its first axis if that is cut into slabs of one (scheme or pair).
ArrayKey = tuple[str, int | None]
#: A variable, and a chunk's index on each of its axes.
Chunk = tuple[str, tuple[int, ...]]
#: Whether the record of reads of this name still holds.
Holds = Callable[[str], bool]


@dataclass(frozen=True)
class Variable:
    """The description of an array. It is a coordinate if it is named for its one dimension."""

    dims: tuple[str, ...]
    long_name: str
    units: str = "1"
    dtype: str = "<f8"


def create_store(
    path: Path,
    variables: Mapping[str, Variable],
    sizes: Mapping[str, int],
    values: Mapping[str, Any],
    attrs: Mapping[str, Any],
    chunks: Mapping[str, int] | None = None,
) -> None:
    """Write the metadata, and the arrays in `values`. The others get their chunks later.

    The attribute `written` lists cfpipe's variables, with a hash of those that are in `values`.
    """
    files: dict[str, Any] = {".zgroup": {"zarr_format": 2}}
    written = dict.fromkeys(variables, "")
    path.mkdir(parents=True)
    for name, variable in variables.items():
        os.mkdir(f"{path}/{name}")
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
            dtype, written[name] = whole.dtype, _hash(whole.view(np.uint8).data)
            file = path / name / ".".join("0" * len(shape))
            file.write_bytes(_CODEC.encode(whole.view(np.uint8)))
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
    files[".zattrs"] = {
        "format_version": FORMAT_VERSION,
        "cfpipe_version": __version__,
        "written": json.dumps(written),
        **attrs,
    }
    for name, content in [*files.items(), (_OWN_ATTRS, files[".zattrs"])]:
        with open(f"{path}/{name}", "wb") as stream:  # `Path` is slow for a sweep's thousands
            stream.write(json.dumps(content).encode())
    _consolidate(path, files)  # last: a store opens only once that is there


def _consolidate(path: Path, files: Mapping[str, Any]) -> None:
    consolidated = {"zarr_consolidated_format": 1, "metadata": files}
    write_atomically(path / ".zmetadata", json.dumps(consolidated).encode(), path.parent)


def _hash(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


class Store:
    """An open store. Rows are setups, or in paths.zarr APs, and they come first in what is read.

    parts    the arrays of each cache entry, by its key
    checked  whether all its chunks are known to decode, so that their stamps are check enough
    met      the records of the chunks that have been read
    """

    def __init__(self, path: Path) -> None:
        self.path, self.checked, self.met = path.absolute(), False, set[str]()
        try:
            self._metadata = json.loads((path / ".zmetadata").read_bytes())["metadata"]
            self.attrs: dict[str, Any] = self._metadata[".zattrs"]
            if "format_version" not in self.attrs:
                self.attrs = self.attrs | read_json(path / _OWN_ATTRS)
            self.version: int = self.attrs.get("format_version", 0)
            if self.version > FORMAT_VERSION:
                raise NewerFormat(f"{path}: has format {self.version}; upgrade cfpipe to open it")
            self.parts: dict[str, tuple[ArrayKey, ...]] = {
                key: tuple((name, index) for name, index in arrays)
                for key, arrays in json.loads(self.attrs.get("parts", "{}")).items()
            }
            self._written: dict[str, str] = json.loads(self.attrs.get("written", "{}")) or {
                key.removesuffix("/.zarray"): ""  # before format 4, known by their compressor
                for key, array in self._metadata.items()
                if array.get("compressor") and array["compressor"].get("level") == -1
            }
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise ResultsError(f"{path}: missing or not a store; run the study again") from None
        self.setups: int = self.attrs.get("setups", 0)
        self.chunk: int = self.attrs.get("setups_per_chunk", 1)
        self._rows: str = self.attrs.get("rows", "setup")
        self._keys = {array: key for key, arrays in self.parts.items() for array in arrays}
        self._held: dict[str, tuple[Chunk, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.path,)

    def __contains__(self, name: str) -> bool:
        return f"{name}/.zarray" in self._metadata

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, int]]:
        """The first and the end row of each chunk that overlaps these rows."""
        stop = self.setups if stop is None else min(stop, self.setups)
        for first in range(start - start % self.chunk, stop, self.chunk):
            yield first, min(first + self.chunk, self.setups)

    def _chunks(self, name: str) -> Iterator[Chunk]:
        array = self._array(name)
        counts = (-(-n // step) for n, step in zip(array["shape"], array["chunks"], strict=True))
        return ((name, place) for place in itertools.product(*map(range, counts)))

    def missing(self) -> str | None:
        """The name of a variable that lacks a file, if there is one."""
        for name in self._written:
            folder = f"{self.path}/{name}"
            there = {f"{folder}/{x}" for x in os.listdir(folder)} if os.path.isdir(folder) else ()
            if name not in self or any(self._file(x) not in there for x in self._chunks(name)):
                return name
        return None

    def check(self, thorough: bool = True) -> set[str]:
        """The records of all its chunks, or an error if a file is not what cfpipe wrote.

        Unless it is `thorough`, it reads only the stamps.
        """
        if name := self.missing():
            raise ResultsError(f"{self.path}: chunks of {name} are missing; run the study again")
        if thorough and (name := self.misdescribed(or_missing=True)):
            raise _damage(f"{self.path}/{name}")
        return {self._record(x, thorough) for name in self._written for x in self._chunks(name)}

    def misdescribed(self, or_missing: bool) -> str | None:
        """A file of metadata that contradicts its copy in `.zmetadata`, if there is one."""
        described = [f"{name}/{x}" for name in self._written for x in (".zarray", ".zattrs")]
        for key in ".zgroup", ".zattrs", *described:
            alone, listed = read_json(self.path / key), self._metadata.get(key, {})
            # zarr spells the compressor in its own way, once a user has added a variable.
            differs = any(listed.get(x) != alone[x] for x in alone if x != "compressor")
            if differs or (or_missing and listed and not alone):
                return key
        return None

    def fingerprint(self) -> tuple[str, str]:
        """A hash of its files' sizes and dates, and one of their ctimes, which a link changes."""
        written, changed = [], []
        for folder, folders, files in os.walk(self.path):
            folders.sort()
            for name in sorted(set(files) - {".snakemake_timestamp"}):
                status = os.stat(f"{folder}/{name}")
                written.append((name, status.st_ino, status.st_size, status.st_mtime_ns))
                changed.append(status.st_ctime_ns)
        return _hash(repr(written).encode()), _hash(repr(changed).encode())

    def added(self) -> list[str]:
        """The variables and files that a user has put into it."""
        return sorted(x for x in os.listdir(self.path) if x[0] != "." and x not in self._written)

    def list_added(self, other: "Store") -> None:
        """Describe what has been copied here of another store's `added`."""
        names = other.added()
        theirs = {key: x for key, x in other._metadata.items() if key.split("/")[0] in names}
        _consolidate(self.path, self._metadata | theirs)

    def available(
        self,
        arrays: Sequence[ArrayKey],
        start: int,
        stop: int,
        aps: slice = EVERY_AP,
        holds: Holds | None = None,
    ) -> int:
        """How many rows from `start` on have their chunks, up to `stop`.

        With `holds`, a chunk counts only if it proves itself and its record holds.
        """

        def counts(chunk: Chunk) -> bool:
            if holds is None:
                return os.path.exists(self._file(chunk))
            try:
                return holds(self._record(chunk, thorough=not self.checked))
            except ResultsError:
                return False

        end = start
        for first, last in self.batches(start, stop):
            chunks = (self._chunk(x, first, cut) for x in arrays for cut in self._cuts(x[0], aps))
            if not all(map(counts, chunks)):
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
        data = self._frame(self._chunk((name, None), row, cuts[0]))
        if scattered.is_scattered(data) and len(cuts) == 1:
            found = scattered.pick(data, index, tuple(array["chunks"][1:]), array["dtype"])
            if found is not None:
                return found
        return self.read((name, None), row, row + 1, aps)[0][index]

    def whole(self, name: str) -> Array:
        """A variable that has no rows."""
        return self._decoded(next(self._chunks(name)))

    def variables(self) -> Iterator[tuple[str, dict[str, Any], Any]]:
        """Each one's name, attributes and values."""
        for name in self._written:
            shape, steps = self._array(name)["shape"], self._array(name)["chunks"]
            padded = [-(-size // step) * step for size, step in zip(shape, steps, strict=True)]
            values = np.empty(padded, self._array(name)["dtype"])
            for chunk in self._chunks(name):
                places = zip(chunk[1], steps, strict=True)
                index = tuple(slice(i * step, (i + 1) * step) for i, step in places)
                values[index] = self._decoded(chunk)
            yield name, dict(self._metadata[f"{name}/.zattrs"]), values[tuple(map(slice, shape))]

    def write(
        self,
        array_key: ArrayKey,
        start: int,
        rows: Sequence[Any],
        aps: slice = EVERY_AP,
        record: str = NO_READS,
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
        self._put(self._chunk(array_key, start, self._cuts(name, aps)[0]), data, record)

    def take(
        self, array_key: ArrayKey, start: int, other: "Store", other_key: ArrayKey, aps: slice
    ) -> bool:
        """Take another store's chunk if it has the same rows, where possible as a hard link."""
        cut = self._cuts(array_key[0], aps)[0]
        ours, theirs = self._chunk(array_key, start, cut), other._chunk(other_key, start, cut)
        if self._layout(ours) != other._layout(theirs):
            return False
        if other.version < 4:
            self._put(ours, other._frame(theirs), NO_READS)
            return True
        try:
            os.link(other._file(theirs), self._file(ours))
        except OSError:
            data = Path(other._file(theirs)).read_bytes()
            write_atomically(self._file(ours), data, self.path.parent)
        return True

    def _put(self, chunk: Chunk, frame: bytes, record: str) -> None:
        data = proofs.stamped(frame, self._claim(chunk), record)
        write_atomically(self._file(chunk), data, self.path.parent)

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

    def _chunk(self, array_key: ArrayKey, start: int, cut: int) -> Chunk:
        name, index = array_key
        own = {"ap": cut, self._rows: start // self.chunk}
        place = [own.get(dim, 0) for dim in self._dims(name)]
        if index is not None:
            place[0] = index
        return name, tuple(place)

    def _file(self, chunk: Chunk) -> str:
        return f"{self.path}/{chunk[0]}/{'.'.join(map(str, chunk[1]))}"

    def _layout(self, chunk: Chunk) -> str:
        """Its place, its real rows and its shape. A scheme's index in the store does not count."""
        name, place = chunk
        at, array = dict(zip(self._dims(name), place, strict=True)), self._array(name)
        rows = min(self.chunk, self.setups - at.get(self._rows, 0) * self.chunk)
        own = [index for dim, index in at.items() if dim not in ("scheme", "pair")]
        return f"{name} {own} {rows} {array['chunks']} {array['dtype']}"

    def _claim(self, chunk: Chunk) -> str:
        key = self._keys.get((chunk[0], None)) or self._keys.get((chunk[0], chunk[1][0]))
        return f"{key} {self._layout(chunk)}"

    def _read_batch(self, array_key: ArrayKey, start: int, aps: slice) -> Array:
        name, cuts = array_key[0], self._cuts(array_key[0], aps)
        chunks = [self._chunk(array_key, start, cut) for cut in cuts]
        axis, array = self._ap_axis(name), self._array(name)
        if axis is None:
            return self._by_row(array_key, self._decoded(chunks[0]))
        first, last, _ = aps.indices(array["shape"][axis])
        if len(chunks) > 1:
            values = np.concatenate([self._decoded(chunk) for chunk in chunks], axis)
        elif self._held.get(name, (None,))[0] == chunks[0]:
            values = self._held[name][1]
        else:
            values = self._decoded(chunks[0])
            if 2 * (last - first) < array["chunks"][axis] == array["shape"][axis]:
                self._held[name] = chunks[0], values  # format 1 has a large network in one chunk
        offset = cuts[0] * array["chunks"][axis]
        return self._by_row(
            array_key, values[(slice(None),) * axis + (slice(first - offset, last - offset),)]
        )

    def _is_stamped(self, name: str) -> bool:
        return self.version >= 4 and not self._written.get(name)

    def _record(self, chunk: Chunk, thorough: bool) -> str:
        """The record of a chunk that proves itself."""
        if thorough or self._written.get(chunk[0]):
            frame = self._frame(chunk, is_used=False)
            if not scattered.is_scattered(frame):
                self._decoded(chunk, frame)
        if not self._is_stamped(chunk[0]):
            return NO_READS
        record = None
        with suppress(OSError), open(self._file(chunk), "rb", buffering=0) as file:
            head, size = file.read(proofs.HEAD), file.seek(-proofs.TAIL, os.SEEK_END) + proofs.TAIL
            record = proofs.record_in(head, size, file.read(), self._claim(chunk))
        if record is None:
            raise _damage(self._file(chunk))
        return record

    def _frame(self, chunk: Chunk, is_used: bool = True) -> bytes:
        """A chunk for decoding, which verifies what is not verified here."""
        file, array = self._file(chunk), self._array(chunk[0])
        try:
            with open(file, "rb", buffering=0) as stream:
                data = stream.readall()
        except FileNotFoundError:
            raise _damage(file) from None
        if self._is_stamped(chunk[0]):
            if not (record := proofs.record_in(data, len(data), data, self._claim(chunk))):
                raise _damage(file)
            if is_used:
                self.met.add(record)
            if scattered.is_scattered(data):
                data = proofs.unstamped(data)
        size = math.prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize
        hashed = self._written.get(chunk[0])  # xarray writes labels again, without a checksum
        if not (hashed or scattered.is_intact(data, size) or proofs.has_checksum(data, size)):
            raise _damage(file)
        return data

    def _decoded(self, chunk: Chunk, frame: bytes | None = None) -> Array:
        array, hashed = self._array(chunk[0]), self._written.get(chunk[0])
        values = np.empty(array["chunks"], array["dtype"])
        raw = values.reshape(-1).view(np.uint8)
        try:
            _CODEC.decode(frame or self._frame(chunk), raw)
        except (RuntimeError, ValueError):
            raise _damage(self._file(chunk)) from None
        if hashed and _hash(raw.data) != hashed:
            raise _damage(self._file(chunk))
        return values


class NewerFormat(ResultsError):
    """A store that a later release wrote. It is never taken for a damaged one, nor replaced."""


def _damage(file: str) -> ResultsError:
    return ResultsError(f"{file}: is missing, damaged or from another run; run the study again")
