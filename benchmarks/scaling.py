"""Time and memory as a study grows: python -m benchmarks.scaling"""

import math
from collections.abc import Iterator
from typing import Any

from benchmarks.runs import PAPER, Measured, measure_run
from benchmarks.timing import print_machine, print_table

_SMALL = {"network": {"aps": 16, "antennas": 2, "ues": 8}, "frame": {"pilots": 4}}
_HEADER = "run", "all", "topology", "statistics", "solves", "evaluation", "figures"
_MEMORY = "Snakemake's memory", "a worker's memory", "stores"


def cells(run: Measured) -> list[str]:
    times = [f"{seconds:.1f} s" for seconds in (run.seconds, *run.stages.values())]
    sizes = run.driver_bytes, run.worker_bytes, run.store_bytes
    return [*times, *(f"{size / 1e6:.0f} MB" for size in sizes)]


def length_rows() -> Iterator[list[str]]:
    for name, keys in {
        "the default": {},
        "300 setups": {"setups": 300},
        "1000 setups": {"setups": 1000},
        "10,000 realizations": {"realizations": 10_000},
    }.items():
        yield [name, *cells(measure_run(PAPER | keys))]


def size_rows() -> Iterator[list[str]]:
    """The paper's density of APs and UEs, on larger squares."""
    for factor in 1, 2, 5, 10:
        aps, ues = 40 * factor, 20 * factor
        network = {"aps": aps, "ues": ues, "side_m": 500 * math.sqrt(factor)}
        run = measure_run({"setups": 10, "network": network})
        per_unit = sum(list(run.stages.values())[1:4]) / (10 * aps * ues**2 * 1000)
        yield [f"L = {aps}, K = {ues}", *cells(run), f"{per_unit * 1e9:.2f} ns"]


def sweep_rows() -> Iterator[list[str]]:
    """The same number of networks, in one scenario and spread over the points of a sweep."""
    for setups in 5, 25:
        configs: dict[str, dict[str, Any]] = {
            f"{200 * setups} setups": {"setups": 200 * setups},
            f"200 points × {setups} setups": {"setups": setups, "sweep": {"seed": [*range(200)]}},
        }
        for name, keys in configs.items():
            yield [name, *cells(measure_run(_SMALL | keys))]


def main() -> None:
    print_machine()
    measure_run(PAPER | {"setups": 2})  # fills the caches of compiled code
    measure_run(_SMALL | {"setups": 2})
    print_table((*_HEADER, *_MEMORY), length_rows())
    print_table((*_HEADER, *_MEMORY, "per L·K²·realization"), size_rows())
    print_table((*_HEADER, *_MEMORY), sweep_rows())


if __name__ == "__main__":
    main()
