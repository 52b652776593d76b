"""The Dask cluster of a run: started when it is first needed, and gone when the run ends.

Nothing here blocks on the scheduler. The results come back through one queue, so that meanwhile
the run can replace jobs, say what it waits for, and see that it was told to stop.
"""

import asyncio
import gc
import importlib.util
import logging
import pickle
import queue
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from cfpipe.cluster.executor import Executor, Task
from cfpipe.cluster.process import start_worker_server
from cfpipe.cluster.progress import Progress
from cfpipe.cluster.watch import LOST, Watch
from cfpipe.config.cluster import Cluster
from cfpipe.core import activity, system
from cfpipe.core.errors import CfpipeError, ClusterError, SchemeError
from cfpipe.storage.folder import Folder

if TYPE_CHECKING:  # Dask is imported only when there is work for it
    from distributed import Client

    from cfpipe.cluster.jobs import Jobs
    from cfpipe.cluster.local import LocalWorkers

_LOOPBACK = "127.0.0.1"
#: A worker has room for the task that it runs and for the next, so that it never waits for one.
#: A long task takes both places, or the next might wait behind it while other workers are idle.
_PLACES, _LONG_TASK_S = 2, 1.0
_TOPIC = "cfpipe"
_CLOSE_S = 3


@cache
def _one_thread() -> None:
    """For workers that cfpipe did not start: BLAS threads would change the rounding."""
    threadpool_limits(1)


def _run_and_report(task: Task, note: Path) -> None:
    """The result goes to the run as an event, as does a failure that has a message of its own.

    A result that Dask holds must be fetched from its worker, which may by then be busy, or dead.
    """
    import dask
    from distributed import get_worker

    _one_thread()
    try:
        # A block's lazy arrays would go to other workers, where nothing notes the files they read.
        with activity.noted_in(note), dask.config.set(scheduler="synchronous"):
            result = task.function(*task.arguments)
    except (CfpipeError, OSError, MemoryError) as error:
        result = error
    get_worker().log_event(_TOPIC, (note.name, pickle.dumps(result)))
    gc.collect(1)  # a figure is a cycle that holds megabytes, and workers collect rarely


def _places(task: Task) -> int:
    return _PLACES if task.seconds >= _LONG_TASK_S else 1


class DaskExecutor(Executor):
    """`local_workers` gives the size of a local cluster."""

    def __init__(self, keys: Cluster, folder: Folder, local_workers: Callable[[], int]) -> None:
        super().__init__()
        self.warnings: list[str] = []
        if keys.kind != "local":
            from cfpipe.cluster import site  # imports Dask

            keys = site.with_site_values(keys)
            self.warnings = site.warnings(keys)
        self.keys, self.folder, self.local_workers = keys, folder, local_workers
        self._client: Client | None = None
        self._workers: Jobs | LocalWorkers | None = None
        self._cleanup = ExitStack()
        self._watch = Watch(keys)
        self._notes = folder.work / "running"
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._asked: tuple[float, Future[Any]] | None = None

    def prepare(self) -> None:
        """Call this on the main thread, before taking over Ctrl-C.

        dask-jobqueue sets a handler for Ctrl-C as it is imported, which fails on any other thread.
        """
        if self.keys.kind != "local":
            importlib.import_module("dask_jobqueue")
        if self.keys.dashboard and not importlib.util.find_spec("bokeh"):
            raise ClusterError("cluster.dashboard: needs Bokeh; run: pip install bokeh")

    def expect_work(self) -> None:
        """Let local workers begin their imports, beside this process's own."""
        if self.keys.kind == "local" and not self.keys.address:
            start_worker_server()

    def workers(self) -> int:
        return max(self._watch.threads, self._asked_for, 1)

    @cached_property
    def _asked_for(self) -> int:
        if self.keys.address:
            return 0
        local = self.keys.kind == "local"
        return self.local_workers() if local else self.keys.cores * self.keys.jobs

    def map(self, tasks: Iterable[Task], progress: Progress) -> Iterator[tuple[Task, Any]]:
        """Only a few tasks per worker are submitted at a time, so memory stays flat."""
        tasks = iter(tasks)
        taken = 0
        pending: dict[str, tuple[Task, Any]] = {}
        try:
            while True:
                while taken < _PLACES * max(self._watch.threads, 1) and (task := next(tasks, None)):
                    client = self._client or self._start(progress)
                    key = f"task-{uuid.uuid4().hex}"
                    # A partial, because Dask would look for its own keys inside plain arguments.
                    call = partial(_run_and_report, task, self._notes / key)
                    pending[key] = task, client.submit(call, key=key)
                    taken += _places(task)
                if not pending:
                    progress.set_compiling(False)
                    return
                self._poll(progress)
                for key, (_, future) in pending.items():
                    if future.status in ("error", "cancelled"):
                        _explain(future, self._notes / key)
                self._watch.see_tasks((self._notes / key for key in pending), progress)
                progress.show()
                try:
                    _, (key, pickled) = self._events.get(timeout=0.1)
                except queue.Empty:
                    if self.chores and not self._is_starting:
                        self.chores.pop(0)()
                    continue
                if key not in pending:  # it is another run's, or a worker's death made it run twice
                    continue
                if isinstance(result := pickle.loads(pickled), BaseException):
                    raise result
                (self._notes / key).unlink(missing_ok=True)
                self._watch.progressed()
                if self._workers:
                    self._workers.progressed()
                task, future = pending.pop(key)
                future.release()
                taken -= _places(task)
                yield task, result
        finally:
            for _, future in pending.values():
                future.release()

    def close(self) -> None:
        self._client = self._workers = self._asked = None
        self._cleanup.close()

    def _poll(self, progress: Progress) -> None:
        self.check_stop()
        client: Any = self._client  # it is there once a task has been submitted
        if client.status not in ("running", "connecting"):
            raise ClusterError(LOST)
        if self._asked is None:
            question = client.scheduler.identity(n_workers=-1)
            asked = asyncio.run_coroutine_threadsafe(question, client.loop.asyncio_loop)
            self._asked = time.monotonic(), asked
        since, answer = self._asked
        if not answer.done():
            self._watch.unanswered(time.monotonic() - since)
        elif time.monotonic() - since > (0.05 if self._is_starting else 1):
            self._asked = None
            try:
                workers = list(answer.result()["workers"].values())
            except (OSError, KeyError, AttributeError, CancelledError):
                raise ClusterError(LOST) from None
            self._watch.see(workers, progress)
            if self._workers:
                self._workers.resubmit([str(worker["name"]) for worker in workers], progress.say)

    @property
    def _is_starting(self) -> bool:
        """Whether a worker may join at any moment."""
        expected = self._asked_for if self.keys.kind == "local" else 0
        return self._watch.threads < max(expected, 1)

    def _start(self, progress: Progress) -> "Client":
        self.expect_work()
        from distributed import Client

        importlib.import_module("cfpipe.cluster.tls")  # for a scheduler of the user's too
        self._notes.mkdir(parents=True, exist_ok=True)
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
        client.subscribe_topic(_TOPIC, self._events.put)
        self._client, self._watch = client, Watch(self.keys)
        return client

    def _own_cluster(self, progress: Progress) -> "Client":
        import dask
        from distributed import Client, LocalCluster

        from cfpipe.cluster import site
        from cfpipe.cluster.local import LocalWorkers
        from cfpipe.cluster.security import throwaway_keys
        from cfpipe.cluster.worker import SETTINGS

        keys, local = self.keys, self.keys.kind == "local"
        settings = SETTINGS | {"distributed.scheduler.preload": ["cfpipe.cluster.security"]}
        if keys.dashboard:
            settings = {
                k: v for k, v in SETTINGS.items() if k != "distributed.scheduler.http.routes"
            }
        settings["distributed.worker.multiprocessing-method"] = system.start_method_for_dask()
        self._cleanup.enter_context(dask.config.set(settings))
        self._cleanup.callback(shutil.rmtree, self.folder.work / "keys", ignore_errors=True)
        security = throwaway_keys(self.folder.work / "keys")
        options = {"host": _LOOPBACK} if local else site.scheduler_options(keys)
        try:
            cluster: Any = LocalCluster(
                n_workers=0,
                host=options["host"],
                protocol="tls://",
                security=security,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs=options | {"dashboard": keys.dashboard},
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            where = f"; check {site.name_of(keys, 'scheduler-options')}" if len(options) > 1 else ""
            cause = error.__cause__ or error
            raise ClusterError(f"the cluster did not start: {cause}{where}") from None
        self._cleanup.callback(_close, cluster)
        address = cluster.scheduler_address
        if local:
            count = self._asked_for
            progress.say(f"scheduler at {address}, for {count} local workers")
            self._workers = LocalWorkers(count, address, security, cluster.loop.asyncio_loop)
        else:
            from cfpipe.cluster.jobs import Jobs

            contact = options.get("contact_address", address)
            progress.say(f"scheduler at {contact}, for {keys.kind} workers")
            self._workers = Jobs(
                keys, contact, security, self.folder.logs, self.check_stop, progress.say
            )
        self._cleanup.callback(self._workers.cancel)
        if keys.dashboard:
            progress.say(f"dashboard at {cluster.dashboard_link}")
        return Client(address, security=security, set_as_default=False)


def _explain(future: Any, note: Path) -> None:
    """Raise what has ended a task before it could report."""
    from distributed import KilledWorker

    try:
        future.result()
    except KilledWorker:
        running = activity.read_note(note)[1]
        if running not in ("", activity.COMPILING):
            raise SchemeError(
                f"{running} ended its worker again and again; it may exit or crash, "
                "or need more memory or wall time than a worker has"
            ) from None
        raise ClusterError(
            "one task's workers died again and again; they may need more memory or wall time"
        ) from None
    except (CancelledError, OSError):
        raise ClusterError(LOST) from None
    except ImportError as error:
        raise ClusterError(f"on a worker: {error}; install cfpipe there too") from None


def _close(closable: Any) -> None:
    with suppress(OSError, CancelledError, RuntimeError, AssertionError):  # a timeout is an OSError
        closable.close(timeout=_CLOSE_S)
