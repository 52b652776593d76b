"""What the process that forks the local workers imports for them all."""

import gc
from importlib import import_module

_MODULES = (
    "distributed.nanny",
    "pandas",  # a worker imports it to report its version
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "matplotlib.figure",
    "matplotlib.style",
    "scipy.special",
    "cfpipe.cluster.dask_executor",
    "cfpipe.cluster.worker",
    "cfpipe.pipeline.builder",
    "cfpipe.report.assemble",
    "cfpipe.report.style",
    "cfpipe.solvers.newton",
    "cfpipe.statistics.local",
)

gc.disable()  # imports leave no garbage, and looking for it takes a seventh of their time
try:
    for _name in _MODULES:
        import_module(_name)
    import_module("cfpipe.core.compiling").load_compiler()
finally:
    gc.freeze()
    gc.enable()
