"""A site's own settings for its queue, from the `jobqueue.yaml` of Dask's configuration.

A `cluster` key that the study sets wins. One that it leaves out takes the site's value.
"""

import math
import re
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed.utils import get_ip, get_ip_interface

from cfpipe.config.cluster import Cluster
from cfpipe.config.keys import validate
from cfpipe.core.errors import ClusterError, InputError

#: Sites still use the earlier names of some settings, and the queues differ on the account's.
_OTHER_NAMES = {
    "account": "project",
    "job-directives-skip": "header-skip",
    "job-extra-directives": "job-extra",
    "job-script-prologue": "env-extra",
    "worker-extra-args": "extra",
}
#: How a line of each queue's header asks for cores, and for memory. The group is the amount.
CORES_ASKED = {
    "slurm": r"(?:--cpus-per-task[= ]|(?<!\S)-c ?)(\d+)",
    "pbs": r"\b(?:ncpus|ppn)=(\d+)",
    "sge": r"-pe +\S+ +(\d+)",
    "lsf": r"(?<!\S)-n *(\d+)",
    "htcondor": r"(?i)request_?cpus *= *(\d+)",
}
MEMORY_ASKED = {
    "slurm": r"--mem(?:-per-\w+)?[= ](\S+)",
    "pbs": r"\bmem=(\w+)",
    "sge": r"(?:mem\w*|\bvf|virtual_free|rss)=([\w.]+)",
    "lsf": r"rusage\[[^]]*\bmem=(\w+)",
    "htcondor": r"(?i)request_?memory *= *(.+)",
}
#: The scheduler keeps TLS, and serves no page unless `cluster.dashboard` asks for it.
_OUR_SCHEDULER_OPTIONS = "security", "protocol", "dashboard", "dashboard_address"


def name_of(keys: Cluster, option: str) -> str:
    """For messages."""
    return f"jobqueue.{keys.kind}.{option} in Dask's jobqueue.yaml"


def setting(keys: Cluster, option: str) -> Any:
    """The site's value, or None. dask-jobqueue's own defaults are not the site's."""
    for name in option, _OTHER_NAMES.get(option, option):
        key = f"jobqueue.{keys.kind}.{name}"
        value = dask.config.get(key, None)
        defaults = dask.config.merge(*dask.config.defaults)
        if value and value == dask.config.get(key, None, config=defaults):
            value = dask.config.get(key, None, config=dask.config.collect())  # the files alone
        if value:
            return value
    return None


def lines(keys: Cluster, option: str) -> list[str]:
    """A setting that is a list, which may be written as one line, or as HTCondor's mapping."""
    value = setting(keys, option) or []
    if isinstance(value, dict):
        return [f"{key} = {each}" for key, each in value.items()]
    return [value] if isinstance(value, str) else [str(each) for each in value]


def is_given(keys: Cluster, key: str) -> bool:
    """Whether the study itself sets this `cluster` key."""
    return key in keys.model_fields_set and getattr(keys, key) is not None


def with_site_values(keys: Cluster) -> Cluster:
    """The keys as they will be used. `is_given` still tells which of them the study set."""
    values = keys.flat()
    for key in "queue", "account", "cores", "memory", "walltime", "interface":
        if is_given(keys, key):
            continue
        value = _cores(keys) if key == "cores" else setting(keys, key)
        if value is None:
            continue
        try:
            if key == "memory":
                value = f"{math.ceil(parse_bytes(value) / 2**20)}MiB"
            if key == "walltime":
                value = _walltime(value, keys.kind)
            values[key] = getattr(validate(Cluster, {key: value}), key)
        except ValueError as error:
            problem = str(error).removeprefix(f"{key}: ")
            raise InputError(f"{name_of(keys, key)}: {problem}, or set cluster.{key}") from None
    return Cluster.model_construct(keys.model_fields_set, **values)


def _cores(keys: Cluster) -> Any:
    """A job runs a worker on each core, so a header that asks for cores also says how many."""
    site = [*lines(keys, "resource-spec"), *lines(keys, "job-extra-directives")]
    by_study = re.search(CORES_ASKED[keys.kind], "\n".join(keys.directives))
    by_site = re.search(CORES_ASKED[keys.kind], "\n".join(site))
    if by_study:
        return by_study[1]
    if cores := setting(keys, "cores"):
        return cores
    return by_site[1] if by_site else setting(keys, "job-cpu") or setting(keys, "ncpus")


def _walltime(value: Any, kind: str) -> str:
    """From the queue's own way of writing a time to that of `cluster.walltime`."""
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(value).strip())
    if found is None:
        raise ValueError(f"{value!r} is not valid; write it like '01:30:00'")
    if isinstance(value, int) and value >= 60 and kind in ("slurm", "lsf"):
        # YAML reads 12:00:00 without quotes as 43200, and these queues would take that as minutes.
        raise ValueError(f"{value} may be minutes or seconds; write it in quotes, like '01:30:00'")
    days, numbers = int(found[1] or 0), [int(part) for part in found[2].split(":")]
    if found[1] or len(numbers) == 3 or (kind == "lsf" and len(numbers) == 2):
        units = [3600, 60, 1]
    elif len(numbers) == 2 or kind in ("slurm", "lsf"):
        units = [60, 1]
    else:
        units = [1]
    return clock(86400 * days + sum(n * unit for n, unit in zip(numbers, units, strict=False)))


def clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def scheduler_options(keys: Cluster) -> dict[str, Any]:
    """The site's, always with the `host` on which the scheduler listens for a queue's workers."""
    given = setting(keys, "scheduler-options") or {}
    options = {name.replace("-", "_"): value for name, value in given.items() if value is not None}
    for name in _OUR_SCHEDULER_OPTIONS:
        options.pop(name, None)
    for name in {"host", "contact_address"} & set(options):
        options[name] = str(options[name]).rpartition("://")[2]
    if "contact_address" in options:
        options["contact_address"] = f"tls://{options['contact_address']}"

    site_interface = options.pop("interface", None)
    if keys.scheduler_interface:
        options["host"] = _address_on(keys.scheduler_interface, "cluster.scheduler_interface")
    elif site_interface:
        options["host"] = _address_on(site_interface, name_of(keys, "scheduler-options.interface"))
    elif "host" not in options:
        key = "cluster.interface" if is_given(keys, "interface") else name_of(keys, "interface")
        options["host"] = _address_on(keys.interface, key) if keys.interface else get_ip()
    return options


def _address_on(interface: str, key: str) -> str:
    try:
        return get_ip_interface(interface)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"{key}: {error}; set cluster.scheduler_interface to one that the nodes reach"
        ) from None
