"""Cell-free massive MIMO with sparse large-scale fading processing. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cfpipe.core import moved
from cfpipe.core.packaged import WORKFLOW_ROOT

__version__ = "0.3.0"
#: The workflow, for a `module` or an `include` of a user's own.
SNAKEFILE = str(WORKFLOW_ROOT / "Snakefile")

moved.install()

# Imported on first use, so that workers and `cfpipe --help` do not load xarray and Numba.
_HOMES = {
    "simulate": "api",
    "open_results": "api",
    "network_statistics": "api",
    "delta_xi": "api",
    "solve_sparse": "api",
    "chosen_links": "api",
    "path_loss": "network.path_loss",
    "pilot_assignment": "network.pilots",
    "association": "network.association",
    "combiner": "statistics.combiners",
    "power_control": "schemes.power_control",
    "scheme": "schemes.registry",
    "Decoded": "schemes.registry",
    "Statistics": "schemes.context",
    "optimal_weights": "solvers.certified",
    "Solution": "solvers.problem",
    "CfpipeError": "core.errors",
}
__all__ = [
    "SNAKEFILE",
    "CfpipeError",
    "Decoded",
    "Solution",
    "Statistics",
    "association",
    "chosen_links",
    "combiner",
    "delta_xi",
    "network_statistics",
    "open_results",
    "optimal_weights",
    "path_loss",
    "pilot_assignment",
    "power_control",
    "scheme",
    "simulate",
    "solve_sparse",
]

if TYPE_CHECKING:
    from cfpipe.api import (
        chosen_links,
        delta_xi,
        network_statistics,
        open_results,
        simulate,
        solve_sparse,
    )
    from cfpipe.core.errors import CfpipeError
    from cfpipe.network.association import association
    from cfpipe.network.path_loss import path_loss
    from cfpipe.network.pilots import pilot_assignment
    from cfpipe.schemes.context import Statistics
    from cfpipe.schemes.power_control import power_control
    from cfpipe.schemes.registry import Decoded, scheme
    from cfpipe.solvers.certified import optimal_weights
    from cfpipe.solvers.problem import Solution
    from cfpipe.statistics.combiners import combiner


def __getattr__(name: str) -> Any:
    if name in moved.HOMES:
        return import_module(f"cfpipe.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'cfpipe' has no attribute {name!r}")
    return getattr(import_module(f"cfpipe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
