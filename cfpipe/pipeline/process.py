"""Trimming what Python itself spends in a process that imports this much."""

import atexit
import gc
import sys
from importlib.machinery import ModuleSpec
from typing import Any


def collect_rarely() -> None:
    """Reference counts free the arrays. The collector mostly walks the imported modules."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def spare_workers_the_main_script() -> None:
    """A spawned process imports its parent's script, here Snakemake, unless it has this name."""
    main = sys.modules["__main__"]
    main.__spec__ = main.__spec__ or ModuleSpec("__main__", None)


def dask_setup(worker: Any) -> None:
    """Dask calls this when a worker preloads the module."""
    collect_rarely()
