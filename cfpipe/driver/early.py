"""What cfpipe's profiles do before Snakemake reads its flags, and long before the Snakefile."""

import inspect
import os
import re
import sys

from cfpipe.cluster.process import collect_rarely, start_worker_server
from cfpipe.core.packaged import QUEUE_VARIABLE
from cfpipe.core.system import use_a_writable_cache

_NO_WORK = {"-n", "--dry-run", "--dryrun", "--dag", "--summary", "--touch", "--profile", "--report"}


def prepare_snakemake() -> None:
    """Begin the workers' imports beside Snakemake's own, and let --config take dotted keys."""
    use_a_writable_cache()
    collect_rarely()
    if _NO_WORK.isdisjoint(sys.argv):
        start_worker_server()
    if any(re.match(r"[\w-]+\.[\w.]+=", word) for word in sys.argv):
        _allow_dotted_keys()


def use_queue(kind: str) -> None:
    """Send the studies that name no queue of their own to this one."""
    os.environ[QUEUE_VARIABLE] = kind


def _allow_dotted_keys() -> None:
    """Snakemake refuses them before it reads any Snakefile, which reads them again as typed."""
    from snakemake import cli

    usual = getattr(cli, "parse_config", None)
    if usual is not None and list(inspect.signature(usual).parameters) == ["entries"]:
        cli.parse_config = lambda entries: usual(
            [x for x in entries or () if "." not in x.split("=")[0]]
        )
