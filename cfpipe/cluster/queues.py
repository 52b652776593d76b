"""Each batch queue's job script, and how to ask it about jobs. dask-jobqueue writes the header."""

import importlib
import math
import re
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Security

from cfpipe.config.cluster import Cluster

Options = dict[str, Any]
_SILENT = ["-o /dev/null", "-e /dev/null"]  # the script sends its output to its own log


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _megabytes(keys: Cluster, shares: int = 1) -> int:
    return math.ceil(parse_bytes(keys.memory) / shares / 2**20)


def _unless_given(keys: Cluster, pattern: str, line: str) -> list[str]:
    return [] if any(re.search(pattern, given) for given in keys.directives) else [line]


def _slurm(keys: Cluster) -> Options:
    # cfpipe replaces a job itself, and a requeued one would come back under a name that is taken.
    lines = [*_SILENT, "--nodes=1", "--no-requeue", *keys.directives]
    options = {"queue": keys.queue, "account": keys.account, "walltime": _clock(keys.walltime_s)}
    # Slurm refuses --mem beside --mem-per-cpu.
    skip = ["--mem="] if any(re.search(r"--mem(-per-\w+)?[= ]", x) for x in keys.directives) else []
    return options | {"job_extra_directives": lines, "job_directives_skip": skip}


def _pbs(keys: Cluster) -> Options:
    lines = [*_SILENT, "-S /bin/bash", "-r n", *keys.directives]
    options = {"queue": keys.queue, "account": keys.account, "walltime": _clock(keys.walltime_s)}
    # Torque has no `select`, and asks with -l nodes=1:ppn=8.
    skip = ["select=1:"] if any(re.search("(nodes|select)=", x) for x in keys.directives) else []
    return options | {"job_extra_directives": lines, "job_directives_skip": skip}


def _sge(keys: Cluster) -> Options:
    """Grid Engine ignores the first line of a script, and counts memory for each array_key."""
    lines = [*_SILENT, "-S /bin/bash"]
    if keys.cores > 1:
        lines += _unless_given(keys, r"-pe\b", f"-pe {keys.parallel_environment} {keys.cores}")
    lines += _unless_given(
        keys, r"mem\w*=|\bvf=|rss=", f"-l mem_free={_megabytes(keys, keys.cores)}M"
    )
    options = {"queue": keys.queue, "project": keys.account, "walltime": _clock(keys.walltime_s)}
    return options | {"job_extra_directives": [*lines, *keys.directives]}


def _lsf(keys: Cluster) -> Options:
    """-M only limits the memory. To have it set aside takes rusage."""
    lines = [*_SILENT, *_unless_given(keys, "rusage", f'-R "rusage[mem={_megabytes(keys)}MB]"')]
    walltime = _clock(60 * math.ceil(keys.walltime_s / 60))[:-3]
    options = {"queue": keys.queue, "project": keys.account, "walltime": walltime}
    return options | {"job_extra_directives": [*lines, *keys.directives]}


def _htcondor(keys: Cluster) -> Options:
    """A job past its duration is held, not ended. The executable is the node's own shell."""
    directives = {"accounting_group": keys.account} if keys.account else {}
    directives |= {"allowed_execute_duration": str(keys.walltime_s)}
    directives |= {"should_transfer_files": "NO", "transfer_executable": "false"}
    for line in keys.directives:
        key, _, value = line.partition("=")
        directives[key.strip()] = value.strip()
    return {"disk": "1GB", "job_extra_directives": directives}


@dataclass(frozen=True)
class Queue:
    """`listing` prints a line for each unfinished job, its id first. `held` finds a stuck one.

    `submitted` finds the id in what a submission prints, where dask-jobqueue's pattern does not.
    """

    job_class: str
    options: Callable[[Cluster], Options]
    listing: str
    held: str = "(?!)"
    submitted: str = ""
    first_process: str = ""


QUEUES = {
    "slurm": Queue("SLURMJob", _slurm, "squeue --all -h -o '%i %T %r' -u {user}", r"(?i)held"),
    "pbs": Queue("PBSJob", _pbs, "qselect -u {user} -s QRWET"),  # a held job then counts as ended
    "sge": Queue("SGEJob", _sge, "qstat -u {user}", r"\s(Eh?R?qw|hR?qw)\s"),
    "lsf": Queue("LSFJob", _lsf, "bjobs -w", r"\s(PSUSP|USUSP|UNKWN|ZOMBI)\s"),
    "htcondor": Queue(
        "HTCondorJob",
        _htcondor,
        "condor_q -af:j JobStatus HoldReason",
        r"^\S+\s+[345]\b",
        r"submitted to cluster (?P<job_id>\d+)",
        ".0",
    ),
}


def _site(keys: Cluster, option: str) -> Any:
    """A list, or HTCondor's mapping, from the site's own jobqueue.yaml."""
    importlib.import_module("dask_jobqueue")
    return dask.config.get(f"jobqueue.{keys.kind}.{option}", None) or ()


def _with_site_directives(keys: Cluster) -> Cluster:
    given = _site(keys, "job-extra-directives")
    lines = [f"{key} = {given[key]}" for key in given] if isinstance(given, dict) else given
    return keys.model_copy(update={"directives": (*lines, *keys.directives)})


def routing(keys: Cluster) -> list[str]:
    """What the commands that list and cancel need, to reach the cluster that has the jobs."""
    lines = " ".join(_with_site_directives(keys).directives) if keys.kind == "slurm" else ""
    named = re.findall(r"(?:^|\s)(?:--clusters?[= ]|-M)\s*(\S+)", lines)
    return [f"--clusters={name}" for name in named[-1:]]


def make_job(keys: Cluster, name: str, scheduler: str, security: Security, log: Path) -> Any:
    """A dask-jobqueue job. That library joins its arguments unquoted, so they are quoted here."""
    files, queue = security.get_tls_config_for_role("worker"), QUEUES[keys.kind]
    arguments = ["--nworkers", str(keys.cores), "--no-dashboard", "--protocol", "tls"]
    # The queue guards the memory. Dask's own limit would pause a worker at 80% of it, for good.
    arguments += ["--dashboard-address", "127.0.0.1:0", "--memory-limit", "0"]
    for option in "ca_file", "cert", "key":
        arguments += [f"--tls-{option.replace('_', '-')}", files[option]]
    prologue = [
        f"exec >{shlex.quote(str(log))} 2>&1",
        *_site(keys, "job-script-prologue"),
        *keys.prologue,
    ]
    keys, skipped = _with_site_directives(keys), list(_site(keys, "job-directives-skip"))
    options = queue.options(keys)
    options["job_directives_skip"] = [*options.get("job_directives_skip", ()), *skipped]
    if keys.kind != "htcondor":  # dask-jobqueue skips only among the lines that it writes itself
        options["job_extra_directives"] = [
            line
            for line in options["job_extra_directives"]
            if line in keys.directives or not any(text in line for text in skipped)
        ]
    kind = getattr(importlib.import_module(f"dask_jobqueue.{keys.kind}"), queue.job_class)
    job = kind(
        scheduler,
        name=name,
        job_name="cfpipe",
        cores=keys.cores,
        processes=keys.cores,
        memory=keys.memory,
        interface=keys.interface,
        python=f"{shlex.quote(sys.executable)} -P",
        worker_command="cfpipe.cluster.worker",
        worker_extra_args=[shlex.quote(argument) for argument in arguments],
        job_script_prologue=[] if keys.kind == "htcondor" else prologue,
        **options,
    )
    if keys.kind == "htcondor":
        _through_a_script(job, prologue, log.with_suffix(".sh"))
    return job


def _through_a_script(job: Any, prologue: list[str], script: Path) -> None:
    """dask-jobqueue would join the prologue into one line for /bin/sh, in the submit file.

    There a comment would swallow the workers, and HTCondor would expand $(...) as its own macro.
    Its jobs also start with an empty environment.
    """
    start = ['export PATH="${PATH:-/usr/local/bin:/usr/bin:/bin}" HOME="${HOME:-$(echo ~)}"']
    lines = ["#!/bin/bash", prologue[0], *start, *prologue[1:], f"exec {job._command_template}"]
    script.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
    job.executable = "/bin/bash"
    job._command_template = f"exec /bin/bash {shlex.quote(str(script))}".replace("$", "$(DOLLAR)")
