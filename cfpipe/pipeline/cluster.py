"""The Dask cluster of a run: started when it is first needed, and gone when the run ends.

Nothing here blocks on the scheduler. Each request comes back through one queue, so that meanwhile
the run can replace jobs, say what it waits for, and see that it was told to stop.
"""

import asyncio
import gc
import importlib.util
import itertools
import logging
import queue
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from cfpipe.config.cluster import Cluster
from cfpipe.core import system
from cfpipe.core.errors import CfpipeError, ClusterError
from cfpipe.pipeline.executor import Executor, Task
from cfpipe.pipeline.folder import Folder
from cfpipe.pipeline.process import start_worker_server
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.watch import LOST, Watch

if TYPE_CHECKING:  # Dask is imported only when there is work for it
    from distributed import Client

    from cfpipe.pipeline.jobs import Jobs

_LOOPBACK = "127.0.0.1"
_TASKS_PER_WORKER = 2
_HAND_OVER_S = 60
_CLOSE_S = 3


@cache
def _one_thread() -> None:
    """For workers that cfpipe did not start: BLAS threads would change the rounding."""
    threadpool_limits(1)


def _guarded(task: Task) -> Any:
    """Return the failures that have a message of their own, or Dask logs their traceback."""
    _one_thread()
    try:
        return task.function(*task.arguments)
    except (CfpipeError, OSError, MemoryError) as error:
        return error
    finally:
        gc.collect(1)  # a figure is a cycle that holds megabytes, and workers collect rarely


class DaskExecutor(Executor):
    """`local_workers` gives the size of a local cluster."""

    parallel = True

    def __init__(self, keys: Cluster, folder: Folder, local_workers: Callable[[], int]) -> None:
        super().__init__()
        self.keys, self.folder, self.local_workers = keys, folder, local_workers
        self._client: Client | None = None
        self._jobs: Jobs | None = None
        self._cleanup = ExitStack()
        self._watch = Watch(keys)
        self.prepared = False
        self._asked: tuple[float, Future[Any]] | None = None

    def prepare(self) -> None:
        """Call this on the main thread, before taking over Ctrl-C.

        dask-jobqueue sets a handler for Ctrl-C as it is imported, which fails on any other thread.
        """
        self.prepared = True
        if self.keys.kind != "local":
            importlib.import_module("dask_jobqueue")
        elif not self.keys.address:
            start_worker_server()
        if self.keys.dashboard and not importlib.util.find_spec("bokeh"):
            raise ClusterError("cluster.dashboard: needs Bokeh; run: pip install bokeh")

    def map(self, tasks: Iterable[Task], progress: Progress) -> Iterator[tuple[Task, Any]]:
        """Only a few tasks per worker are submitted at a time, so memory stays flat."""
        tasks = iter(tasks)
        pending: dict[Any, Task] = {}
        fetching: dict[Any, tuple[float, Future[Any]]] = {}
        events: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(task: Task) -> None:
            client = self._client or self._start(progress)
            # A partial, because Dask would look for its own keys inside plain arguments.
            future = client.submit(partial(_guarded, task), pure=False)
            future.add_done_callback(events.put)
            pending[future] = task

        try:
            while True:
                room = _TASKS_PER_WORKER * max(self._watch.threads, 1) - len(pending)
                for task in itertools.islice(tasks, max(room, 0)):
                    submit(task)
                if not pending:
                    return
                self._tend(progress)
                # A worker may die with a result in its hands. Dask then mostly runs the task again.
                for future, (since, fetch) in list(fetching.items()):
                    if future.status != "finished":
                        fetching[future] = time.monotonic(), fetch
                    elif time.monotonic() - since > _HAND_OVER_S and not fetch.done():
                        fetching.pop(future)[1].cancel()
                        future.release()
                        submit(pending.pop(future))
                try:
                    future = events.get(timeout=0.1)
                except queue.Empty:
                    continue
                if future not in pending:
                    continue
                if future not in fetching:
                    fetch = self._request(
                        lambda client, own=future: client.gather(own, asynchronous=True)
                    )
                    fetching[future] = time.monotonic(), fetch
                    fetch.add_done_callback(lambda _, own=future: events.put(own))  # type: ignore[misc]
                elif fetching[future][1].done():
                    result = _result(fetching.pop(future)[1])
                    self._watch.progressed()
                    if self._jobs:
                        self._jobs.progressed()
                    future.release()
                    yield pending.pop(future), result
        finally:
            for _, fetch in fetching.values():
                fetch.cancel()
            for future in pending:
                future.release()

    def _request(self, ask: Callable[..., Any]) -> Future[Any]:
        """Run `await ask(client)` on the client's own thread."""
        client: Any = self._client

        async def answer() -> Any:
            return await ask(client)

        return asyncio.run_coroutine_threadsafe(answer(), client.loop.asyncio_loop)

    def close(self) -> None:
        self._client = self._jobs = self._asked = None
        self._cleanup.close()

    def _tend(self, progress: Progress) -> None:
        self.check_stop()
        if self._client is None:
            return
        if self._client.status not in ("running", "connecting"):
            raise ClusterError(LOST)
        if self._asked is None:
            self._asked = (
                time.monotonic(),
                self._request(lambda x: x.scheduler.identity(n_workers=-1)),
            )
        since, answer = self._asked
        if not answer.done():
            self._watch.unanswered(time.monotonic() - since)
        elif time.monotonic() - since > (1 if self._watch.threads else 0.1):
            self._asked = None
            try:
                workers = list(answer.result()["workers"].values())
            except (OSError, KeyError, AttributeError, CancelledError):
                raise ClusterError(LOST) from None
            self._watch.see(workers, progress)
            if self._jobs:
                self._jobs.tend([str(worker["name"]) for worker in workers], progress.say)
            progress.show()

    def _start(self, progress: Progress) -> "Client":
        from distributed import Client

        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        if self.keys.address:
            try:
                client = Client(self.keys.address, timeout=8, set_as_default=False)
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                raise ClusterError(
                    f"cluster.address: cannot attach to {self.keys.address} ({error}); "
                    "check the address, and Dask's TLS settings"
                ) from None
        else:
            with system.children_shielded():
                client = self._own_cluster(progress)
        self._cleanup.callback(_close, client)
        self._client, self._watch = client, Watch(self.keys)
        return client

    def _own_cluster(self, progress: Progress) -> "Client":
        import dask
        from distributed import Client, LocalCluster

        from cfpipe.pipeline.security import throwaway_keys
        from cfpipe.pipeline.worker import SETTINGS

        keys, local = self.keys, self.keys.kind == "local"
        settings = SETTINGS | {"distributed.scheduler.preload": ["cfpipe.pipeline.security"]}
        if keys.dashboard:
            settings = {
                k: v for k, v in SETTINGS.items() if k != "distributed.scheduler.http.routes"
            }
        settings["distributed.worker.multiprocessing-method"] = system.start_method()
        dask.config.set(settings)  # for good, as another study of this workflow may still need them
        self._cleanup.callback(shutil.rmtree, self.folder.work / "keys", ignore_errors=True)
        security = throwaway_keys(self.folder.work / "keys")
        try:
            cluster = LocalCluster(
                n_workers=0,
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
        self._cleanup.callback(_close_cluster, cluster)
        workers = self.local_workers() if local else 0
        size = f"{workers} local workers" if local else f"{keys.kind} workers"
        progress.say(f"scheduler at {cluster.scheduler_address}, for {size}")
        if keys.dashboard:
            progress.say(f"dashboard at {cluster.dashboard_link}")
        if local:
            cluster.scale(workers)  # which does not wait for them
        else:
            from cfpipe.pipeline.jobs import Jobs

            address, logs = cluster.scheduler_address, self.folder.logs
            self._jobs = Jobs(keys, address, security, logs, self.check_stop)
            self._cleanup.callback(self._jobs.cancel)
        return Client(cluster.scheduler_address, security=security, set_as_default=False)


def _result(fetch: Future[Any]) -> Any:
    from distributed import KilledWorker

    try:
        result = fetch.result()
    except KilledWorker:
        raise ClusterError(
            "one task's workers died again and again; they may need more memory or wall time"
        ) from None
    except (CancelledError, OSError):
        raise ClusterError(LOST) from None
    except ImportError as error:
        raise ClusterError(f"on a worker: {error}; install cfpipe there too") from None
    if isinstance(result, BaseException):
        raise result
    return result


def _close(closable: Any) -> None:
    with suppress(OSError, CancelledError, RuntimeError, AssertionError):  # a timeout is an OSError
        closable.close(timeout=_CLOSE_S)


def _close_cluster(cluster: Any) -> None:
    """Workers hold nothing that is not on disk, so they are not asked to finish."""
    from distributed.core import Status

    for nanny in cluster.workers.values():
        with suppress(AttributeError, OSError, ValueError):
            nanny.status = Status.closing_gracefully  # or it would start another
            nanny.process.process._process.kill()
    _close(cluster)


def _reachable_host(interface: str | None) -> str:
    from distributed.utils import get_ip, get_ip_interface

    try:
        return get_ip_interface(interface) if interface else get_ip()
    except (OSError, ValueError) as error:
        raise ClusterError(f"cluster.interface: {error}; name one that the nodes reach") from None
