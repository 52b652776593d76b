"""Running tasks: the interface, and the executor that needs no cluster."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from cfpipe.core.errors import CfpipeError
from cfpipe.pipeline.progress import Progress

T = TypeVar("T")
Arguments = tuple[Any, ...]


class Executor:
    """Runs tasks in this process, with one BLAS thread so that results equal a worker's."""

    def __init__(self) -> None:
        self.stop = threading.Event()

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise CfpipeError("interrupted; the same command continues from the finished chunks")

    def map(
        self, function: Callable[..., T], tasks: Iterable[Arguments], progress: Progress
    ) -> Iterator[tuple[Arguments, T]]:
        """Each task's arguments with its result, in any order."""
        with threadpool_limits(1):
            for arguments in tasks:
                yield arguments, function(*arguments)

    def close(self) -> None:
        """Release the workers, of which there are none here."""
