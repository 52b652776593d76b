"""Chunks that are nearly all zeros, written and read at the cost of their other entries.

A large network's moments under a sparse association have L·K·K entries, of which a few in a
hundred are not zero. A compressor must look at them all. Here the places are known, so the chunk
is put together as a Zstandard frame (RFC 8878) of raw blocks and runs of zeros, which any reader of
zarr decodes. Zstandard's own checksum would pass over every zero. So the frame ends with runs of
length zero, whose bytes are a CRC-32 of the places and one of the file. They cannot follow in a
skippable frame, which tensorstore refuses.
"""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from cfpipe.core.arrays import Array, Ints

_BLOCK = 2**17
#: The magic number; an eight-byte content size and no checksum; a window of one block.
_HEAD = b"\x28\xb5\x2f\xfd\xc0\x38"
_BODY = len(_HEAD) + 8
_LAST_BLOCK, _RUN = b"\x01\x00\x00", 2
#: A CRC-32 as four empty runs; and two of them with the last block.
_CHECKSUM = 16
_TRAILER = 2 * _CHECKSUM + len(_LAST_BLOCK)


class Scattered(NamedTuple):
    """An array with array[at] = values, and zeros elsewhere. The index ascends in C's order."""

    at: tuple[Ints, ...]
    values: Array


class _Layout(NamedTuple):
    """The bytes of an item and of the chunk, the zeros before each item, and where it is put."""

    item: int
    total: int
    zeros: Ints
    runs: Ints
    starts: Ints
    checksum: bytes


def empty_runs(data: bytes) -> bytes:
    """Blocks that carry these bytes, and unpack to nothing."""
    runs = bytearray([_RUN, 0, 0, 0]) * len(data)
    runs[3::4] = data
    return bytes(runs)


def _checksum(data: bytes | memoryview) -> bytes:
    return empty_runs(struct.pack("<I", zlib.crc32(data)))


def _layout(index: tuple[Ints, ...], shape: tuple[int, ...], itemsize: int) -> _Layout:
    """`zeros`, `runs` and `starts` end with an entry for the end of the chunk."""
    item, total = math.prod(shape[len(index) :]) * itemsize, math.prod(shape) * itemsize
    places = np.ravel_multi_index(index, shape[: len(index)]).ravel().astype("<i8") * item
    zeros = np.diff(places, prepend=-item, append=total) - item
    if item > _BLOCK or zeros.min() < 0:
        raise ValueError("the items must ascend, and each must fit in a block")
    runs = -(-zeros // _BLOCK)
    starts = _BODY + np.cumsum(4 * runs + 3 + item) - item
    return _Layout(item, total, zeros, runs, starts, _checksum(places.data))


def _at_every_byte(data: Array | bytes, dtype: str) -> Array:
    return np.ndarray(max(len(data) - np.dtype(dtype).itemsize + 1, 0), dtype, data, strides=(1,))


def encode(array: Scattered, shape: tuple[int, ...], dtype: str) -> bytes:
    values = np.ascontiguousarray(array.values, dtype)
    item, total, zeros, runs, starts, checksum = _layout(array.at, shape, values.itemsize)
    frame = np.empty(starts[-1] - 3 + _TRAILER, np.uint8)
    headers = _at_every_byte(frame, "<u4")  # three bytes, and the zero that a run repeats
    gap = np.repeat(np.arange(len(runs)), runs)
    later = np.cumsum(runs)[gap] - np.arange(len(gap))  # this run, and those after it in its gap
    lengths = np.minimum(zeros[gap] - (later - 1) * _BLOCK, _BLOCK)
    headers[starts[gap] - 3 - 4 * later] = lengths << 3 | _RUN
    headers[starts[:-1] - 3] = item << 3
    _at_every_byte(frame, f"V{item}")[starts[:-1]] = values.reshape(-1).view(f"V{item}")
    data, end = frame.data, -_TRAILER + _CHECKSUM
    data[:_BODY], data[-_TRAILER:end] = _HEAD + struct.pack("<Q", total), checksum
    data[end:] = _checksum(data[:end]) + _LAST_BLOCK
    return frame.tobytes()


def is_scattered(data: bytes) -> bool:
    return data.startswith(_HEAD)


def is_intact(data: bytes, size: int) -> bool:
    """Whether this is a scattered chunk of so many bytes, as it was written."""
    end = -_TRAILER + _CHECKSUM
    return (
        data.startswith(_HEAD + struct.pack("<Q", size))
        and data[end:] == _checksum(memoryview(data)[:end]) + _LAST_BLOCK
    )


def pick(data: bytes, index: tuple[Ints, ...], shape: tuple[int, ...], dtype: str) -> Array | None:
    """array[index] of an intact chunk, or None unless it was written with just this index."""
    layout = _layout(index, shape, np.dtype(dtype).itemsize)
    if not data.startswith(layout.checksum, layout.starts[-1] - 3):
        return None
    items = _at_every_byte(data, f"V{layout.item}")[layout.starts[:-1]]
    return items.view(dtype).reshape(np.broadcast(*index).shape + shape[len(index) :])
