"""What users' code is doing: which block runs now, and which files it reads.

A worker that hangs or dies cannot be asked, so it notes each call in a file as it begins.
"""

import itertools
import os
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

_NOTE_BYTES = 256
_NOT_DATA = ".py", ".pyc", ".so", ".pyd", ".nbi", ".nbc", ".lock"


class _Thread(threading.local):
    notes: Any = None
    running = ""
    opened: set[str] | None = None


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


@cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _thread.running and _thread.opened is not None:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_CREAT):
                _thread.opened.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(hear)


def is_installed(path: Path) -> bool:
    """Whether a file is part of Python, of a package or of the system, and so not the user's."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [str(Path(__file__).parents[1]), "/proc", "/sys", "/dev", "/etc", "/usr/share"]
    parts = {"site-packages", "dist-packages"}.intersection(path.parts)
    return bool(parts) or any(map(path.is_relative_to, folders))


@contextmanager
def files_opened() -> Iterator[set[str]]:
    """Afterwards, the set holds the user's files that were read through Python inside `running`."""
    _listen()
    before, found = _thread.opened, set[str]()
    heard: set[str] = set()
    _thread.opened = heard
    try:
        yield found
    finally:
        _thread.opened = before
    for path in map(Path, heard):
        settings = {".cache", ".config", "__pycache__"}.intersection(path.parts)
        if path.suffix not in _NOT_DATA and not (settings or is_installed(path)) and path.is_file():
            found.add(str(path.resolve()))
