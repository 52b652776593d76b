"""What a task is doing now: running a user's block, or compiling.

A worker that hangs or dies cannot be asked, so it notes each call in a file as it begins.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

COMPILING = "compiling"
_NOTE_BYTES = 256


class _Thread(threading.local):
    listener: Callable[[str], None] | None = None
    running = ""
    uncounted_s = 0.0


_thread, _calls = _Thread(), itertools.count()


@contextmanager
def told_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Call this with what this thread is running, whenever that changes."""
    before, _thread.listener = _thread.listener, listener
    try:
        yield
    finally:
        _thread.listener = before


@contextmanager
def noted_in(path: Path) -> Iterator[None]:
    """Keep the call that is running in this file, for `read_note`."""

    def write(what: str) -> None:
        with suppress(OSError):
            file.seek(0)
            file.write(f"{next(_calls)} {what}".encode().ljust(_NOTE_BYTES))

    with ExitStack() as stack:
        with suppress(OSError):  # the task itself will say what is wrong with the disk
            file = stack.enter_context(path.open("wb", buffering=0))
            stack.enter_context(told_to(write))
        yield


def read_note(path: Path) -> tuple[str, str]:
    """The number of the call, and what it is. The second is empty while cfpipe's own code runs."""
    try:
        number, _, what = path.read_text(encoding="utf-8", errors="replace").partition(" ")
    except OSError:
        return "", ""
    return number, what.strip()


def _note(what: str) -> None:
    _thread.running = what
    if _thread.listener:
        _thread.listener(what)


@contextmanager
def running(what: str) -> Iterator[None]:
    """Around a call of a user's code, or with `COMPILING`, of the compiler."""
    before = _thread.running
    _note(what)
    try:
        yield
    finally:
        _note(before)


def work_clock() -> float:
    """Seconds, on a clock that stands still while this thread compiles or loads a kernel."""
    return time.perf_counter() - _thread.uncounted_s


@contextmanager
def clock_stopped() -> Iterator[None]:
    """Around what is done once, and so says nothing of how long the next network will take."""
    stopped_at = work_clock()
    try:
        yield
    finally:
        _thread.uncounted_s = time.perf_counter() - stopped_at
