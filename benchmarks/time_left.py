"""The time left that a run shows, beside the truth: python -m benchmarks.time_left [STUDY ...]

It runs the shipped studies, and one with a slow scheme, on a terminal of its own, and so not on
Windows. With --cold, no kernel is compiled beforehand.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from benchmarks.runs import COMMAND
from benchmarks.timing import print_machine, print_table
from benchmarks.workers import write_slow_study
from cfpipe.core.packaged import WORKFLOW_ROOT

_SHOWN = re.compile(r"about ([\d.]+) (s|min|h|days) left")
_UNIT_S = {"s": 1, "min": 60, "h": 3600, "days": 86400}


def shown_and_true(config: Path, folder: Path, cold: bool) -> tuple[float, list[float]]:
    """The run's seconds, and each time left that it showed over the one that was true."""
    if sys.platform == "win32":
        raise SystemExit("this benchmark needs a pseudo-terminal, which Windows lacks")
    import termios

    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (40, 160))
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(folder / "kernels")} if cold else {})
    command = [sys.executable, *COMMAND, "run", str(config), "--cores", "2"]
    began, shown = time.monotonic(), []
    with subprocess.Popen(command, cwd=folder, stderr=theirs, env=environment) as run:
        os.close(theirs)
        with suppress(OSError):  # which is how a terminal ends
            while text := os.read(ours, 65536).decode(errors="replace"):
                for number, unit in _SHOWN.findall(text):
                    shown.append((time.monotonic(), float(number) * _UNIT_S[unit]))
    ended = time.monotonic()
    os.close(ours)
    if run.returncode:
        raise SystemExit(f"{config} failed")
    return ended - began, [seconds / (ended - at) for at, seconds in shown]


def rows(names: list[str], cold: bool) -> Iterator[list[object]]:
    for name in names:
        with tempfile.TemporaryDirectory(prefix="cfpipe-") as scratch:
            folder, config = Path(scratch), WORKFLOW_ROOT / "config" / f"{name}.yaml"
            if name == "slow":
                config = write_slow_study(folder, networks=16, sleep_s=4)
            seconds, ratios = shown_and_true(config, folder, cold)
        span = [f"{min(ratios):.2f}", f"{max(ratios):.2f}"] if ratios else ["", ""]
        yield [name, f"{seconds:.0f} s", len(ratios), *span]


def main() -> None:
    shipped = sorted(path.stem for path in WORKFLOW_ROOT.glob("config/*.yaml"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*shipped, "slow"])
    parser.add_argument("--cold", action="store_true")
    arguments = parser.parse_args()
    print_machine()
    header = "study", "time", "times shown", "least over the truth", "greatest"
    print_table(header, rows(arguments.studies, arguments.cold))


if __name__ == "__main__":
    main()
