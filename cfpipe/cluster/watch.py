"""Telling a wait that may still end from one that will not."""

import time
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

from cfpipe.cluster.progress import Progress, in_words
from cfpipe.config.cluster import Cluster
from cfpipe.core.activity import COMPILING, read_note
from cfpipe.core.errors import ClusterError

LOST = "the scheduler was lost; the same command continues"
PATIENCE_S = 120
_PAUSE_S = 30
_NOTICE_S = 30
_LOOK_S, _NOTES_PER_S = 0.4, 100


class Watch:
    """Sees the workers about once a second. A queue's wait for its jobs is left to `Jobs`."""

    def __init__(self, keys: Cluster) -> None:
        self.keys, self.threads = keys, 0
        self._working_at = self._said_at = time.monotonic()
        self._next_look_at = 0.0
        #: For each worker and task: its last sign of life, since when, and the wait to speak of.
        self._signs: dict[Hashable, tuple[Any, float, float]] = {}

    def _stuck_for(self, who: Hashable, sign: Any) -> float:
        """The seconds since the sign changed, when that is worth saying, and else zero."""
        now = time.monotonic()
        before, since, limit = self._signs.get(who, (None, now, _NOTICE_S))
        if sign != before:
            since, limit = now, _NOTICE_S
        stuck = now - since > limit
        self._signs[who] = sign, since, 4 * limit if stuck else limit
        return now - since if stuck else 0

    def see_tasks(self, notes: Iterable[Path], progress: Progress) -> None:
        """Say if a task compiles, and name a user's block that does not return.

        `notes` has the file of each running task.
        """
        if time.monotonic() < self._next_look_at:
            return
        read = {note: read_note(note) for note in notes}
        self._next_look_at = time.monotonic() + max(_LOOK_S, len(read) / _NOTES_PER_S)
        self._signs = {k: x for k, x in self._signs.items() if isinstance(k, str) or k in read}
        progress.set_compiling(any(running == COMPILING for _, running in read.values()))
        for note, (number, running) in read.items():
            if (seconds := self._stuck_for(note, number)) and running not in ("", COMPILING):
                progress.say(f"{running} has not returned in {in_words(seconds)}")

    def progressed(self) -> None:
        self._working_at = time.monotonic()

    def unanswered(self, seconds: float) -> None:
        if seconds > PATIENCE_S:
            raise ClusterError(f"no answer for {seconds:.0f} s: {LOST}")

    def see(self, workers: list[dict[str, Any]], progress: Progress) -> None:
        self.threads = progress.workers = sum(worker["nthreads"] for worker in workers)
        for worker in workers:
            name = f"worker {worker.get('name')} on {worker.get('host')}"
            if seconds := self._stuck_for(name, worker.get("last_seen")):
                progress.say(
                    f"{name} has been silent for {in_words(seconds)}; it may be stopped, "
                    "swapping, or inside one long call"
                )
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
