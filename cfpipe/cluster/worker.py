"""Settings for Dask's workers, and the command that starts them in a queued job."""

from typing import Any

import dask

from cfpipe.cluster.security import NO_PAGES
from cfpipe.core.system import WORKER_ENVIRONMENT

SETTINGS: dict[str, Any] = {
    **NO_PAGES,
    "distributed.worker.preload": ["cfpipe.cluster.security", "cfpipe.cluster.process"],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.tick.interval": "500ms",  # each tick takes the GIL from a task
    "distributed.admin.system-monitor.interval": "5s",
    # A task counts a failure whenever its worker dies, also at the end of a job's wall time.
    "distributed.scheduler.allowed-failures": 8,
    # A worker that falls silent, as on a node that has lost its power, gives up its tasks.
    "distributed.scheduler.worker-ttl": "3 minutes",
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
}

if __name__ == "__main__":
    from distributed.cli.dask_worker import main

    dask.config.set(SETTINGS)
    main()
