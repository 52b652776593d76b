"""This code beside an earlier release: python -m benchmarks.release PYTHON

PYTHON is the interpreter of a virtual environment in which that release is installed.
"""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.runs import PAPER, measure_run
from benchmarks.speed import Row, row
from benchmarks.timing import print_machine, print_table

#: Prints the best seconds for one network, and its mean SE. Both releases have these calls.
_CENTRALIZED = """
import sys, time
import numpy as np
from threadpoolctl import threadpool_limits
import cfpipe
from cfpipe.schemes.registry import BUILT_IN

threadpool_limits(1)
times = []
for setup in (0, 1, 2, 0):
    stats = cfpipe.network_statistics(setup=setup)
    began = time.perf_counter()
    sinr = BUILT_IN[sys.argv[1]].function(stats).sinr
    times.append(time.perf_counter() - began)
print(np.mean(times[1:]), np.log2(1 + sinr).mean())
"""


def rows(release: str, rounds: int) -> Iterator[Row]:
    """The two take turns, and each figure is the median of its rounds."""
    pythons = sys.executable, release
    for name in "C-MMSE", "P-MMSE":
        commands = [[python, "-P", "-c", _CENTRALIZED, name] for python in pythons]
        found = [
            [list(map(float, subprocess.check_output(x).split())) for x in commands]
            for _ in range(rounds)
        ]
        if abs(found[0][0][1] - found[0][1][1]) > 0.02:
            raise SystemExit(f"{name}: the mean SEs differ: {found[0]}")
        ours, theirs = (statistics.median(each[side][0] for each in found) for side in (0, 1))
        yield row(f"{name}, one network", "the release", ours, theirs, 8)
    for python in pythons:
        measure_run(PAPER | {"setups": 2}, python)  # fills its cache of compiled code
    for work, cold, count in ("warm", False, rounds), ("first run", True, 1):
        runs = [
            [measure_run(PAPER, python, cold).seconds for python in pythons] for _ in range(count)
        ]
        ours, theirs = map(statistics.median, zip(*runs, strict=True))
        yield row(f"the paper's study, {work}", "the release", ours, theirs, 1.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print_machine()
    print_table(
        ("work", "peer", "cfpipe", "peer", "ratio", "target"),
        rows(arguments.python, arguments.rounds),
    )


if __name__ == "__main__":
    main()
