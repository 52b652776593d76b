"""The stamp by which a chunk proves what it is a result of.

A chunk is one Zstandard frame (RFC 8878). Its stamp follows the frame's header as runs of length
zero, so every reader of zarr passes over it. The stamp names a record of what users' code read. It
also has a hash of that name, of what the chunk claims to be, and of the frame's own checksum.
"""

import hashlib

from cfpipe.storage.scattered import empty_runs

_STAMP = 64
#: A chunk's first and last bytes are enough for its stamp. The last ones hold its checksum.
HEAD, TAIL = 14 + _STAMP, 19


def _header_size(frame: bytes) -> int:
    single, kind = frame[4] >> 5 & 1, frame[4] >> 6
    return 6 - single + (single, 2, 4, 8)[kind]


def _stamp(claim: str, record: bytes, header: bytes, body_size: int, tail: bytes) -> bytes:
    proved = f"{claim} {body_size}".encode() + record + header + tail[-min(body_size, TAIL) :]
    return empty_runs(record + hashlib.sha256(proved).digest()[:8])


def stamped(frame: bytes, claim: str, record: str) -> bytes:
    at = _header_size(frame)
    stamp = _stamp(claim, bytes.fromhex(record), frame[:at], len(frame) - at, frame)
    return b"".join([frame[:at], stamp, memoryview(frame)[at:]])


def unstamped(data: bytes) -> bytes:
    """For `scattered`, which finds its items by their places. A decoder passes over the stamp."""
    at = _header_size(data)
    return b"".join([data[:at], memoryview(data)[at + _STAMP :]])


def record_in(head: bytes, size: int, tail: bytes, claim: str) -> str | None:
    """The name of its record, if a chunk with these ends is what is claimed."""
    if size <= _STAMP:
        return None
    at = _header_size(head)
    stamp = head[at : at + _STAMP]
    record = stamp[3 : _STAMP // 2 : 4]
    expected = _stamp(claim, record, head[:at], size - at - _STAMP, tail)
    return record.hex() if stamp == expected else None


def has_checksum(frame: bytes, size: int) -> bool:
    """Whether a frame unpacks to so many bytes, and has a checksum for the decoder to verify."""
    if frame[:4] != b"\x28\xb5\x2f\xfd" or len(frame) < 9 or not frame[4] & 4:
        return False
    field = frame[6 - (frame[4] >> 5 & 1) : _header_size(frame)]
    return int.from_bytes(field, "little") + 256 * (len(field) == 2) == size
