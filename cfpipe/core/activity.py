"""What users' code is doing: which block runs now.

A worker that hangs or dies cannot be asked, so it notes each call in a file as it begins.
"""

import itertools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

_NOTE_BYTES = 256


class _Thread(threading.local):
    notes: Any = None
    running = ""


_thread, _calls = _Thread(), itertools.count()


@contextmanager
def noted_in(path: Path) -> Iterator[None]:
    """Keep the call that is running in this file, for `read_note`."""
    with ExitStack() as stack:
        with suppress(OSError):  # the task itself will say what is wrong with the disk
            _thread.notes = stack.enter_context(path.open("wb", buffering=0))
        try:
            yield
        finally:
            _thread.notes = None


def read_note(path: Path) -> tuple[str, str]:
    """The number of the call, and what it is. Both are empty if no user's code is running."""
    try:
        number, _, what = path.read_text(encoding="utf-8", errors="replace").partition(" ")
    except OSError:
        return "", ""
    return number, what.strip()


def _note(what: str) -> None:
    _thread.running = what
    if _thread.notes:
        with suppress(OSError):
            _thread.notes.seek(0)
            _thread.notes.write(f"{next(_calls)} {what}".encode().ljust(_NOTE_BYTES))


@contextmanager
def running(what: str) -> Iterator[None]:
    """Around a call of a user's code."""
    before = _thread.running
    _note(what)
    try:
        yield
    finally:
        _note(before)
