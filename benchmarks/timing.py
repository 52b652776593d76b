"""Timing contenders side by side, and printing the result."""

import math
import platform
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cfpipe.pipeline.sizing import granted

Row = tuple[str, ...]
PEER_HEADER = "work", "peer", "cfpipe", "peer", "ratio", "target"


def race(contenders: Mapping[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, float]:
    """The best time of each, in seconds. They take turns, so a busy spell hits them all."""
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(rounds):
        for name, work in contenders.items():
            turn_ends = time.perf_counter() + 0.05
            while (began := time.perf_counter()) < turn_ends:
                work()
                best[name] = min(best[name], time.perf_counter() - began)
    return best


def require_close(what: str, difference: float, limit: float) -> None:
    if not difference <= limit:
        raise SystemExit(f"{what}: the answers differ by {difference:.1e}, over {limit:.0e}")


def duration(seconds: float) -> str:
    for unit, scale in ("s", 1), ("ms", 1e-3):
        if seconds >= scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def row(work: str, peer: str, ours_s: float, theirs_s: float, target: float | None) -> Row:
    ratio = theirs_s / ours_s
    verdict = "" if target is None else f"{target}×" + (", missed" if ratio < target else "")
    shown = f"{ratio:.0f}×" if ratio >= 20 else f"{ratio:.{1 + (ratio < 2)}f}×"
    return work, peer, duration(ours_s), duration(theirs_s), shown, verdict


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine() -> None:
    from llvmlite.binding import get_host_cpu_name

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "distributed"))
    print(
        f"{named[1] if named else platform.machine()} ({get_host_cpu_name()}), "
        f"{granted()[0]} cores; Python {platform.python_version()}, {packages}"
    )
