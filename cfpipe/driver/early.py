"""What profiles/default does before Snakemake reads its flags, and long before the Snakefile."""

import re
import sys
from typing import Any

_NO_WORK = {"-n", "--dry-run", "--dryrun", "--dag", "--summary", "--touch", "--profile", "--report"}


def prepare_snakemake() -> bool:
    """Let --config take dotted keys, and begin the workers' imports beside Snakemake's own."""
    from cfpipe.pipeline.process import collect_rarely, start_worker_server

    collect_rarely()
    if _NO_WORK.isdisjoint(sys.argv):
        start_worker_server()
    from snakemake import cli

    def parse_config(entries: Any) -> dict[str, Any]:
        """The Snakefile reads the entries again, as they were typed."""
        return usual([entry for entry in entries or () if re.match(r"[a-zA-Z_][\w-]+=", entry)])

    usual, cli.parse_config = cli.parse_config, parse_config
    return True
