"""Keeping a number of worker jobs in a batch queue.

dask-jobqueue's cluster classes are not used, because they only log a failed submission, never
replace a job that has ended, and wait for ever on a command that does not answer.
"""

import asyncio
import getpass
import os
import re
import shlex
import subprocess
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Security

from cfpipe.cluster.queues import QUEUES, make_job, routing
from cfpipe.config.cluster import Cluster
from cfpipe.core.errors import ClusterError

_MAX_FAILED_STARTS = 3
_MAX_FRUITLESS = _MAX_REFUSALS = 8
_ANSWER_S, _CANCEL_S = 120, 3


def _call(
    command: list[str], seconds: float, check: Callable[[], None], stdin: Path | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a queue's command. `check` may raise meanwhile, and so may the time limit."""
    deadline, pipes = (
        time.monotonic() + seconds,
        dict.fromkeys(("stdout", "stderr"), subprocess.PIPE),
    )
    with open(stdin or os.devnull, "rb") as source:
        process = subprocess.Popen(command, stdin=source, text=True, errors="replace", **pipes)  # type: ignore[call-overload]
    try:
        while time.monotonic() < deadline:
            with suppress(subprocess.TimeoutExpired):
                output = process.communicate(timeout=1)
                return subprocess.CompletedProcess(command, process.returncode, *output)
            check()
        raise TimeoutError(f"{command[0]} gave no answer in {seconds} s")
    finally:
        process.kill()
        process.wait()


class Jobs:
    """`cluster.jobs` jobs, whose workers connect to `scheduler`."""

    def __init__(
        self,
        keys: Cluster,
        scheduler: str,
        security: Security,
        logs: Path,
        check_stop: Callable[[], None] = lambda: None,
    ) -> None:
        self.keys, self.scheduler, self.security, self.logs = keys, scheduler, security, logs
        self.queue, self.check_stop = QUEUES[keys.kind], check_stop
        self._jobs: dict[str, Any] = {}
        self._connected: set[str] = set()
        self._running: set[str] = set()
        self._submitted = self._failed_starts = self._fruitless = self._unanswered = 0
        self._next_look, self._pause_s = 0.0, 2.0
        self._accepted, self._refusals, self._refused = False, 0, ""

    def progressed(self) -> None:
        self._fruitless = 0

    def resubmit(self, workers: Collection[str], say: Callable[[str], None]) -> None:
        """Replace the jobs that have ended or are held, given the connected workers' names."""
        running = {"-".join(worker.split("-")[:2]) for worker in workers} & set(self._jobs)
        if running - self._connected:
            self._failed_starts = 0
        if running != self._running:
            self._connected |= running
            self._running, self._next_look, self._pause_s = running, 0.0, 2.0
        if len(running) == self.keys.jobs or time.monotonic() < self._next_look:
            return
        listing, states = self._listing(bool(running)) if self._jobs else None, []
        for name, job in list(self._jobs.items()):
            if name in running or listing is None:
                continue
            line = re.search(rf"(?m)^\s*({re.escape(job.job_id)}\b.*)", listing)
            if line is None or re.search(self.queue.held, line[1]):
                self._ended(
                    name, f"is held ({' '.join(line[1].split())})" if line else "has ended", say
                )
            else:
                states.append(" ".join(line[1].split()[:6]))
        self._fill_up(say)
        if self._jobs and not running:
            jobs = "; ".join(states[:3]) or ", ".join(job.job_id for job in self._jobs.values())
            say(f"waiting in the {self.keys.kind} queue for a first worker (jobs {jobs})")
        self._next_look = time.monotonic() + self._pause_s
        self._pause_s = min(1.5 * self._pause_s, 30)  # queues are shared: ask them rarely

    def _fill_up(self, say: Callable[[str], None]) -> None:
        """A refusal ends the run only if the queue never took a job, or long has none left."""
        try:
            while len(self._jobs) < self.keys.jobs:
                self._submit(say)
                self._accepted, self._refusals = True, 0
        except ClusterError as error:
            self._refusals += not self._jobs
            if not self._accepted or self._refusals > _MAX_REFUSALS:
                raise
            if str(error) != self._refused:
                say(f"{error}; going on with {len(self._jobs)} jobs, and trying again")
            self._refused = str(error)

    def cancel(self) -> None:
        jobs, self._jobs = list(self._jobs.values()), {}
        self._cancel(jobs)

    def _cancel(self, jobs: list[Any]) -> None:
        if jobs:
            command = [*shlex.split(jobs[0].cancel_command), *routing(self.keys)]
            command += [job.job_id for job in jobs]
            with suppress(OSError):
                _call(command, _CANCEL_S, lambda: None)

    def _listing(self, working: bool) -> str | None:
        """A queue that does not answer has not ended any job."""
        command = shlex.split(self.queue.listing.format(user=shlex.quote(getpass.getuser())))
        command += routing(self.keys)
        try:
            done = _call(command, 30, self.check_stop)
            problem = done.stderr.strip() or f"exit status {done.returncode}"
            if done.returncode == 0 or "No unfinished job" in done.stdout + done.stderr:
                self._unanswered = 0
                return done.stdout
        except OSError as error:
            problem = str(error)
        self._unanswered = 0 if working else self._unanswered + 1
        if self._unanswered > 20:
            raise ClusterError(
                f"cluster: no worker is left, and {command[0]} keeps failing: {problem}"
            )
        return None

    def _submit(self, say: Callable[[str], None]) -> None:
        self._submitted += 1
        name = f"job-{self._submitted}"
        log, script = self.logs / f"{name}.log", self.logs / f"{name}.job"
        log.unlink(missing_ok=True)

        async def make() -> Any:  # a job can only be made inside an event loop
            return make_job(self.keys, name, self.scheduler, self.security, log)

        with ThreadPoolExecutor(1) as thread:  # and Snakemake's has this thread
            job = thread.submit(asyncio.run, make()).result()
        script.write_text(job.job_script(), encoding="utf-8", newline="\n")
        command, piped = shlex.split(job.submit_command), getattr(job, "use_stdin", False)
        try:
            done = _call(
                command + [str(script)] * (not piped),
                _ANSWER_S,
                self.check_stop,
                script if piped else None,
            )
        except FileNotFoundError:
            raise ClusterError(
                f"cluster.kind: {command[0]} was not found; "
                f"run this where {self.keys.kind} jobs can be submitted"
            ) from None
        except TimeoutError as error:
            raise ClusterError(f"cluster: {error}; check that the queue is up") from None
        found = (
            None
            if done.returncode
            else re.search(self.queue.submitted or job.job_id_regexp, done.stdout)
        )
        job.job_id = found and found["job_id"] + self.queue.first_process
        if not job.job_id:
            said = " ".join((done.stdout + done.stderr).split())
            raise ClusterError(f"cluster: {self.keys.kind} refused the job: {said}")
        self._jobs[name] = job
        say(f"submitted {self.keys.kind} job {job.job_id}")

    def _ended(self, name: str, how: str, say: Callable[[str], None]) -> None:
        job = self._jobs.pop(name)
        self._cancel([job])
        self._failed_starts += name not in self._connected
        self._fruitless += name in self._connected
        log = self.logs / f"{name}.log"
        tail = log.read_text(errors="replace").splitlines()[-15:] if log.exists() else []
        last = f"Job {job.job_id} {how}. The end of {log}:\n" + "\n".join(tail)
        if self._failed_starts >= _MAX_FAILED_STARTS + self.keys.jobs - 1:
            raise ClusterError(
                f"cluster: {self._failed_starts} jobs ended before a worker connected; check "
                f"cluster.interface, cluster.prologue and cluster.walltime. {last}"
            )
        if self._fruitless >= _MAX_FRUITLESS * self.keys.jobs:
            raise ClusterError(
                f"cluster: {self._fruitless} jobs ended with no task finished; "
                f"raise cluster.walltime or cluster.memory. {last}"
            )
        say(f"job {job.job_id} {how}; replacing it")
