"""Compressed files. No more is ever unpacked than the limit allows."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from cfpipe.core.errors import InputError

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_NOT_DATA = r"(?i)(.*/)?(__MACOSX/.*|\..*|readme.*|licen[cs]e.*|.*\.(md|pdf|prj|qmd|csvt|html)|)"
_MAX_NESTING = 3


def is_compressed(head: bytes) -> bool:
    return head.startswith((ZIP, *_STREAMS))


def is_document(names: list[str]) -> bool:
    """Whether a zip archive with these members is itself a format: a workbook, or NumPy's."""
    return "[Content_Types].xml" in names or all(name.endswith(".npy") for name in names)


def unpacked(data: bytes, limit_mb: int) -> bytes:
    """The content of gzip, bzip2 or xz, or the one file in a zip archive. Other data stay."""
    try:
        for _ in range(_MAX_NESTING):
            if data.startswith(ZIP):
                archive = zipfile.ZipFile(io.BytesIO(data))
                if is_document(archive.namelist()):
                    break
                data = _bounded(archive.open(_only_member(archive)), limit_mb)
            elif opener := next((f for mark, f in _STREAMS.items() if data.startswith(mark)), None):
                data = _bounded(opener(io.BytesIO(data)), limit_mb)
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"cannot be unpacked ({error}); save it again") from None
    return data


def _bounded(stream: IO[bytes], limit_mb: int) -> bytes:
    with stream:
        data = stream.read(limit_mb * 10**6 + 1)
    if len(data) > limit_mb * 10**6:
        raise InputError(
            f"unpacks to more than the limit of {limit_mb} MB; keep only what is needed"
        )
    return data


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [each for each in archive.infolist() if not re.fullmatch(_NOT_DATA, each.filename)]
    names = [each.filename for each in members]
    if "content.xml" in names:
        raise InputError("is an OpenDocument file; save it as CSV or .xlsx")
    if len(members) != 1:
        raise InputError(
            f"holds {', '.join(names[:6]) or 'no table'}; keep one file in the archive"
        )
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("uses a compression whose size cannot be bounded; zip it the usual way")
    return members[0]
