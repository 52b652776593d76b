"""Keeping a number of worker jobs in a batch queue.

dask-jobqueue writes, submits and cancels each job. Its cluster classes are not used, because they
only log a failed submission, and never replace a job that has ended.
"""

import asyncio
import getpass
import importlib
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Security

from cfpipe.config.cluster import Cluster
from cfpipe.core.errors import ClusterError

#: Each queue's job class, and the command that lists a user's unfinished jobs.
_QUEUES = {
    "slurm": ("SLURMJob", "squeue -h -o %i -u {user}"),
    "pbs": ("PBSJob", "qselect -u {user} -s QRHWE"),
    "sge": ("SGEJob", "qstat -u {user}"),
    "lsf": ("LSFJob", "bjobs -w"),
    "htcondor": ("HTCondorJob", "condor_q -af:j JobStatus"),
}
_MAX_FAILED_STARTS = 3


def make_job(keys: Cluster, name: str, scheduler: str, security: Security, log: Path) -> Any:
    """A dask-jobqueue job. That library joins its arguments unquoted, so they are quoted here."""
    files = security.get_tls_config_for_role("worker")
    arguments = ["--nworkers", str(keys.cores), "--no-dashboard", "--protocol", "tls"]
    arguments += ["--dashboard-address", "127.0.0.1:0"]
    for option in "ca_file", "cert", "key":
        arguments += [f"--tls-{option.replace('_', '-')}", files[option]]
    hours, seconds = divmod(keys.walltime_s, 3600)
    walltime = f"{hours:02}:{seconds // 60:02}:{seconds % 60:02}"
    options: dict[str, Any] = {
        "queue": keys.queue,
        "account" if keys.kind in ("slurm", "pbs") else "project": keys.account,
        "walltime": f"{hours:02}:{seconds // 60:02}" if keys.kind == "lsf" else walltime,
        "job_extra_directives": ["-o /dev/null", "-e /dev/null", *keys.directives],
    }
    if keys.kind == "htcondor":
        directives = {"accounting_group": keys.account} if keys.account else {}
        directives["allowed_execute_duration"] = str(keys.walltime_s)
        for line in keys.directives:
            key, _, value = line.partition("=")
            directives[key.strip()] = value.strip()
        options = {"disk": "1GB", "job_extra_directives": directives}
    kind = getattr(importlib.import_module(f"dask_jobqueue.{keys.kind}"), _QUEUES[keys.kind][0])
    return kind(
        scheduler,
        name=name,
        job_name="cfpipe",
        cores=keys.cores,
        processes=keys.cores,
        memory=keys.memory,
        interface=keys.interface,
        python=f"{shlex.quote(sys.executable)} -P",
        worker_command="cfpipe.pipeline.worker",
        worker_extra_args=[shlex.quote(argument) for argument in arguments],
        job_script_prologue=[f"exec >{shlex.quote(str(log))} 2>&1", *keys.prologue],
        **options,
    )


def _complete(coroutine: Coroutine[Any, Any, Any]) -> Any:
    """Snakemake runs a rule inside an event loop, and a thread can run only one."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, coroutine).result()
    return asyncio.run(coroutine)


class Jobs:
    """`cluster.jobs` jobs, whose workers connect to `scheduler`."""

    def __init__(self, keys: Cluster, scheduler: str, security: Security, logs: Path) -> None:
        self.keys, self.scheduler, self.security, self.logs = keys, scheduler, security, logs
        self._jobs: dict[str, Any] = {}
        self._connected: set[str] = set()
        self._submitted = self._failed_starts = 0
        self._next_look, self._pause_s = 0.0, 2.0

    def tend(self, workers: Collection[str], say: Callable[[str], None]) -> None:
        """Replace the jobs that have ended, given the names of the connected workers."""
        running = {"-".join(worker.split("-")[:2]) for worker in workers} & set(self._jobs)
        if running - self._connected:
            self._connected |= running
            self._failed_starts, self._next_look, self._pause_s = 0, 0.0, 2.0
        if len(running) == self.keys.jobs or time.monotonic() < self._next_look:
            return
        listing = self._listing() if self._jobs else None
        for name, job in list(self._jobs.items()):
            listed = listing is None or re.search(rf"\b{re.escape(job.job_id)}\b", listing)
            if name not in running and not listed:
                self._ended(name, say)
        while len(self._jobs) < self.keys.jobs:
            self._submit(say)
        if not running:
            ids = ", ".join(job.job_id for job in self._jobs.values())
            say(f"waiting in the {self.keys.kind} queue for a first worker (jobs {ids})")
        self._next_look = time.monotonic() + self._pause_s
        self._pause_s = min(1.5 * self._pause_s, 30)  # queues are shared: ask them rarely

    def cancel(self) -> None:
        while self._jobs:
            with suppress(OSError):
                _complete(self._jobs.popitem()[1].close())

    def _listing(self) -> str | None:
        command = _QUEUES[self.keys.kind][1].format(user=shlex.quote(getpass.getuser()))
        try:
            return subprocess.check_output(
                shlex.split(command), stderr=subprocess.DEVNULL, text=True, timeout=30
            )
        except (OSError, subprocess.SubprocessError):
            return None  # a queue that does not answer has not ended any job

    def _submit(self, say: Callable[[str], None]) -> None:
        self._submitted += 1
        name = f"job-{self._submitted}"
        log = self.logs / f"{name}.log"
        log.unlink(missing_ok=True)

        async def submit() -> Any:
            job = make_job(self.keys, name, self.scheduler, self.security, log)
            await job.start()
            return job

        try:
            self._jobs[name] = _complete(submit())
        except FileNotFoundError as error:
            raise ClusterError(
                f"cluster.kind: {error.filename} was not found; "
                f"run this where {self.keys.kind} jobs can be submitted"
            ) from None
        except (RuntimeError, ValueError) as error:
            said = " ".join(str(error).rpartition("stdout:")[2].replace("stderr:", "").split())
            raise ClusterError(f"cluster: {self.keys.kind} refused the job: {said}") from None
        say(f"submitted {self.keys.kind} job {self._jobs[name].job_id}")

    def _ended(self, name: str, say: Callable[[str], None]) -> None:
        job = self._jobs.pop(name)
        _complete(job.close())
        self._failed_starts += name not in self._connected
        if self._failed_starts >= _MAX_FAILED_STARTS + self.keys.jobs - 1:
            log = self.logs / f"{name}.log"
            tail = log.read_text(errors="replace").splitlines()[-15:] if log.exists() else []
            raise ClusterError(
                f"cluster: {self._failed_starts} jobs ended before a worker connected; check "
                f"cluster.interface and cluster.prologue. The end of {log}:\n" + "\n".join(tail)
            )
        say(f"job {job.job_id} has ended; replacing it")
