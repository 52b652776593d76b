"""The Dask cluster of a run: started when it is first needed, and gone when the run ends."""

import gc
import importlib.util
import itertools
import logging
import queue
import shutil
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import resource_tracker
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from cfpipe.config.cluster import Cluster
from cfpipe.core.errors import CfpipeError, ClusterError
from cfpipe.pipeline.executor import Arguments, Executor
from cfpipe.pipeline.folder import Folder
from cfpipe.pipeline.progress import Progress

if TYPE_CHECKING:  # Dask is imported only when there is work for it
    from distributed import Client

    from cfpipe.pipeline.jobs import Jobs

T = TypeVar("T")
_LOOPBACK = "127.0.0.1"
_TASKS_PER_WORKER = 3


@cache
def _one_thread() -> None:
    """For workers that cfpipe did not start: BLAS threads would change the rounding."""
    threadpool_limits(1)


def _guarded(function: Callable[..., Any], arguments: Arguments) -> Any:
    """Return the failures that have a message of their own, or Dask logs their traceback."""
    _one_thread()
    try:
        return function(*arguments)
    except (CfpipeError, OSError, MemoryError) as error:
        return error
    finally:
        gc.collect(1)  # a figure is a cycle that holds megabytes, and workers collect rarely


class DaskExecutor(Executor):
    """`local_workers` gives the size of a local cluster."""

    def __init__(self, keys: Cluster, folder: Folder, local_workers: Callable[[], int]) -> None:
        super().__init__()
        self.keys, self.folder, self.local_workers = keys, folder, local_workers
        self._client: Client | None = None
        self._jobs: Jobs | None = None
        self._cleanup = ExitStack()
        self._workers: list[str] = []
        self._next_look = self._next_notice = 0.0

    def prepare(self) -> None:
        """Call this on the main thread, before taking over Ctrl-C.

        dask-jobqueue sets a handler for Ctrl-C as it is imported, which fails on any other thread.
        """
        if self.keys.kind != "local":
            importlib.import_module("dask_jobqueue")
        if self.keys.dashboard and not importlib.util.find_spec("bokeh"):
            raise ClusterError("cluster.dashboard: needs Bokeh; run: pip install bokeh")

    def map(
        self, function: Callable[..., T], tasks: Iterable[Arguments], progress: Progress
    ) -> Iterator[tuple[Arguments, T]]:
        """Only a few tasks per worker are submitted at a time, so memory stays flat."""
        tasks = iter(tasks)
        pending: dict[Any, Arguments] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while True:
                room = _TASKS_PER_WORKER * max(len(self._workers), 1) - len(pending)
                for arguments in itertools.islice(tasks, max(room, 0)):
                    client = self._client or self._start(progress)
                    # A partial, because Dask would look for its own keys inside plain arguments.
                    future = client.submit(partial(_guarded, function, arguments), pure=False)
                    future.add_done_callback(finished.put)
                    pending[future] = arguments
                if not pending:
                    return
                self._tend(progress)
                try:
                    future = finished.get(timeout=0.2)
                except queue.Empty:
                    continue
                yield pending.pop(future), self._result(future)
        finally:
            for future in pending:
                future.release()

    def close(self) -> None:
        self._client = self._jobs = None
        self._cleanup.close()

    def _result(self, future: Any) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            result = future.result()
        except KilledWorker:
            raise ClusterError(
                "one task's workers died again and again; they may need more memory or wall time"
            ) from None
        except (CancelledError, OSError):
            raise ClusterError("the scheduler was lost; the same command continues") from None
        except ImportError as error:
            raise ClusterError(f"on a worker: {error}; install cfpipe there too") from None
        if isinstance(result, BaseException):
            raise result
        return result

    def _tend(self, progress: Progress) -> None:
        self.check_stop()
        if self._client is None or time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + 1
        try:
            workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        except (OSError, KeyError):
            raise ClusterError("the scheduler was lost; the same command continues") from None
        self._workers = [str(w["name"]) for w in workers for _ in range(w["nthreads"])]
        if self._jobs:
            self._jobs.tend(self._workers, progress.say)
        elif not self._workers and time.monotonic() > self._next_notice:
            self._next_notice = time.monotonic() + 30
            progress.say("waiting for a worker")

    def _start(self, progress: Progress) -> "Client":
        from distributed import Client

        if self.keys.address:
            try:
                client = Client(self.keys.address, timeout=10, set_as_default=False)
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                raise ClusterError(
                    f"cluster.address: cannot attach to {self.keys.address} ({error}); "
                    "check the address, and Dask's TLS settings"
                ) from None
        else:
            client = self._own_cluster(progress)
        self._cleanup.callback(client.close)
        self._client = client
        return client

    def _own_cluster(self, progress: Progress) -> "Client":
        import dask
        from distributed import Client, LocalCluster

        from cfpipe.pipeline.jobs import Jobs
        from cfpipe.pipeline.security import throwaway_keys
        from cfpipe.pipeline.worker import SETTINGS

        keys, local = self.keys, self.keys.kind == "local"
        workers = self.local_workers() if local else 0
        # Ctrl-C reaches the whole process group. What starts from this thread inherits its mask,
        # and so is left to be shut down in order. The tracker would undo the mask as it starts.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        settings = SETTINGS | {"distributed.scheduler.preload": ["cfpipe.pipeline.security"]}
        if keys.dashboard:
            settings = {
                k: v for k, v in SETTINGS.items() if k != "distributed.scheduler.http.routes"
            }
        self._cleanup.enter_context(dask.config.set(settings))
        self._cleanup.callback(shutil.rmtree, self.folder.work / "keys", ignore_errors=True)
        security = throwaway_keys(self.folder.work / "keys")
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                memory_limit=0,  # workers hold no results, so there is nothing to spill
                host=_LOOPBACK if local else _reachable_host(keys.interface),
                protocol="tls://",
                security=security,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": keys.dashboard},
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"the cluster did not start: {error.__cause__ or error}") from None
        self._cleanup.callback(cluster.close)
        size = f"{workers} local workers" if local else f"{keys.kind} workers"
        progress.say(f"scheduler at {cluster.scheduler_address}, for {size}")
        if keys.dashboard:
            progress.say(f"dashboard at {cluster.dashboard_link}")
        if not local:
            self._jobs = Jobs(keys, cluster.scheduler_address, security, self.folder.logs)
            self._cleanup.callback(self._jobs.cancel)
        return Client(cluster, security=security, set_as_default=False)


def _reachable_host(interface: str | None) -> str:
    from distributed.utils import get_ip, get_ip_interface

    try:
        return get_ip_interface(interface) if interface else get_ip()
    except (OSError, ValueError) as error:
        raise ClusterError(f"cluster.interface: {error}; name one that the nodes reach") from None
