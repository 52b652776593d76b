"""Running tasks: the interface, and the executor that needs no cluster."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from cfpipe.cluster.progress import Progress
from cfpipe.core.errors import CfpipeError


@dataclass(frozen=True, eq=False)
class Task:
    """A call that may be made twice without harm. `cost` is its expected seconds."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    cost: float = 0.0


class Executor:
    """Runs tasks in this process, with one BLAS thread so that results equal a worker's."""

    def __init__(self) -> None:
        self.stop = threading.Event()

    def prepare(self) -> None:
        """Call this on the main thread, before any task."""

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise CfpipeError("interrupted; the same command continues from the finished chunks")

    def map(self, tasks: Iterable[Task], progress: Progress) -> Iterator[tuple[Task, Any]]:
        """Each task with its result, in any order."""
        with threadpool_limits(1):
            for task in tasks:
                yield task, task.function(*task.arguments)

    def close(self) -> None:
        """Release the workers, of which there are none here."""
