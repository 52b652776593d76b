"""Telling a wait that may still end from one that will not."""

import time
from typing import Any

from cfpipe.config.cluster import Cluster
from cfpipe.core.errors import ClusterError
from cfpipe.pipeline.progress import Progress

LOST = "the scheduler was lost; the same command continues"
PATIENCE_S = 120
_PAUSE_S = 30
_NOTICE_S = 30


class Watch:
    """Sees the workers about once a second. A queue's wait for its jobs is left to `Jobs`."""

    def __init__(self, keys: Cluster) -> None:
        self.keys, self.threads = keys, 0
        self._working_at = self._said_at = time.monotonic()

    def progressed(self) -> None:
        self._working_at = time.monotonic()

    def unanswered(self, seconds: float) -> None:
        if seconds > PATIENCE_S:
            raise ClusterError(f"no answer for {seconds:.0f} s: {LOST}")

    def see(self, workers: list[dict[str, Any]], progress: Progress) -> None:
        self.threads = sum(worker["nthreads"] for worker in workers)
        now, paused = time.monotonic(), [x for x in workers if x.get("status") == "paused"]
        if len(paused) < len(workers):
            self._working_at = self._said_at = now
        idle_s = now - self._working_at
        if paused and idle_s > _PAUSE_S:
            raise ClusterError(
                "every worker has paused, as Dask does at 80% of its memory limit; "
                "give them more memory, or start them with --memory-limit 0"
            )
        if workers or self.keys.kind != "local":
            return
        if not self.keys.address and idle_s > PATIENCE_S:
            raise ClusterError(f"no worker has started in {idle_s:.0f} s; check the free memory")
        if now - self._said_at > min(_NOTICE_S, max(idle_s / 2, 10)):
            self._said_at = now
            where = f" to join the scheduler at {self.keys.address}" if self.keys.address else ""
            progress.say(f"waiting for a worker{where}")
