"""Reading the files that users bring, however their editor saved them."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from cfpipe.core.errors import InputError

INSPECT = "`cfpipe inspect` shows what a file holds, and starts a loader for any other kind"
# UTF-32 goes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """The content of a file of at most `limit_mb` MB."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file; give the path of one")
        if (size_mb := path.stat().st_size / 1e6) > limit_mb:
            raise InputError(f"{path}: {size_mb:.1f} MB is past the limit of {limit_mb} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None


def read_head(path: Path) -> bytes:
    """A file's first and last bytes, or none if it cannot be read. Its reader then says why."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(4096)
                file.seek(max(path.stat().st_size - 4096, len(head)))
                return head + file.read()
    return b""


def decode(data: bytes) -> str:
    """Text with Unix line ends.

    Bytes that are not valid in the encoding become U+FFFD. A legacy code page is not guessed:
    callers refuse that character where the text matters, and ignore it in comments and labels.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        encoding = "utf-8"
        if data.count(0) > len(data) / 4:  # UTF-16 without a mark: every other byte is zero
            encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\x00")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def refusal(path: Path, error: InputError) -> InputError:
    """With the file's name. If no key and no line is to be corrected, it says where to go on."""
    is_stuck = path.is_file() and not re.search(r"network\.\w|line \d|cfpipe inspect", str(error))
    text = str(error).removeprefix(f"{path}: ")
    return InputError(f"{path}: {text}. {INSPECT}" if is_stuck else f"{path}: {text}")
