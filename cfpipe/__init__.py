"""Cell-free massive MIMO with sparse large-scale fading processing. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that workers and `cfpipe --help` do not load xarray and Numba.
_HOMES = {
    "simulate": "api",
    "open_results": "api",
    "network_statistics": "api",
    "delta_xi": "api",
    "solve_sparse": "api",
    "scheme": "schemes.registry",
    "Decoded": "schemes.registry",
    "Statistics": "schemes.context",
    "optimal_weights": "solvers.certified",
    "Solution": "solvers.problem",
    "CfpipeError": "core.errors",
}
__all__ = [
    "CfpipeError",
    "Decoded",
    "Solution",
    "Statistics",
    "delta_xi",
    "network_statistics",
    "open_results",
    "optimal_weights",
    "scheme",
    "simulate",
    "solve_sparse",
]

if TYPE_CHECKING:
    from cfpipe.api import delta_xi, network_statistics, open_results, simulate, solve_sparse
    from cfpipe.core.errors import CfpipeError
    from cfpipe.schemes.context import Statistics
    from cfpipe.schemes.registry import Decoded, scheme
    from cfpipe.solvers.certified import optimal_weights
    from cfpipe.solvers.problem import Solution


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cfpipe' has no attribute {name!r}")
    return getattr(import_module(f"cfpipe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
