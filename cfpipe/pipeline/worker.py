"""Settings for Dask's workers, and the command that starts them in a queued job."""

from typing import Any

import dask

from cfpipe.pipeline.security import NO_PAGES

SETTINGS: dict[str, Any] = {
    **NO_PAGES,
    "distributed.worker.preload": ["cfpipe.pipeline.security", "cfpipe.pipeline.process"],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
    # A task counts a failure whenever its worker dies, also at the end of a job's wall time.
    "distributed.scheduler.allowed-failures": 8,
    "distributed.nanny.pre-spawn-environ": {
        "OMP_NUM_THREADS": 1,
        "MKL_NUM_THREADS": 1,
        "OPENBLAS_NUM_THREADS": 1,
        # Dask's own setting hands freed memory back at once, and each temporary array then faults.
        "MALLOC_TRIM_THRESHOLD_": 2**27,
        "MALLOC_MMAP_THRESHOLD_": 2**25,
    },
}

if __name__ == "__main__":
    from distributed.cli.dask_worker import main

    dask.config.set(SETTINGS)
    main()
