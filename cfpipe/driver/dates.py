"""The dates of files, by which Snakemake decides what to run.

"Now" is read from the file system, since a file server's clock may differ from this node's.
"""

import os
import time
import uuid
from contextlib import suppress
from pathlib import Path

#: Two writes in the same moment may be dated this far apart.
_TICK_NS = 10**7


def _carrier(path: Path) -> Path:
    """Snakemake dates a folder by this file in it."""
    timestamp = path / ".snakemake_timestamp"
    return timestamp if timestamp.exists() else path


def _date_ns(path: Path) -> int:
    try:
        return _carrier(path).stat().st_mtime_ns
    except OSError:
        return 0


def is_ahead(path: Path, now_ns: int) -> bool:
    return _date_ns(path) > now_ns + _TICK_NS


def bring_back(path: Path, now_ns: int) -> None:
    """Give today's date to a result from the future, or every job that reads it would fail."""
    if is_ahead(path, now_ns):
        with suppress(OSError):  # Snakemake will say what is wrong
            os.utime(_carrier(path), ns=(now_ns, now_ns))


def create_stamps(stamps: list[Path]) -> int:
    """Make those that are missing, as stamps that are not due. Returns the time, in ns."""
    folder = stamps[0].parent
    folder.mkdir(parents=True, exist_ok=True)
    for stamp in stamps:
        if not stamp.exists():
            stamp.touch()
            os.utime(stamp, (0, 0))
    try:
        os.utime(folder)
    except OSError:  # a finished study, in a folder that is read-only
        return time.time_ns()
    return folder.stat().st_mtime_ns


def renew_stamp(stamp: Path, outputs: list[Path]) -> None:
    """Snakemake runs a job if an input is newer than its outputs, and has other content."""
    stamp.write_text(uuid.uuid4().hex)
    newer = max(_date_ns(stamp), max(map(_date_ns, outputs), default=0) + _TICK_NS)
    os.utime(stamp, ns=(newer, newer))
