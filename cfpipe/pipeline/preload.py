"""What the process that forks the local workers imports for them all."""

import gc

import distributed.nanny  # noqa: F401
import matplotlib.backends.backend_agg  # noqa: F401
import matplotlib.backends.backend_pdf  # noqa: F401
import matplotlib.figure  # noqa: F401
import scipy.special  # noqa: F401
from numba.core.registry import cpu_target

import cfpipe.cluster.dask_executor  # noqa: F401
import cfpipe.cluster.worker  # noqa: F401
import cfpipe.pipeline.builder  # noqa: F401
import cfpipe.solvers.newton  # noqa: F401
import cfpipe.statistics.local  # noqa: F401

cpu_target.target_context.refresh()  # Numba's own late imports
gc.freeze()
