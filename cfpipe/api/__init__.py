"""The functions for notebooks."""

from cfpipe.api.networks import delta_xi, network_statistics, solve_sparse
from cfpipe.api.studies import Config, open_results, simulate
from cfpipe.api.tables import chosen_links

__all__ = [
    "Config",
    "chosen_links",
    "delta_xi",
    "network_statistics",
    "open_results",
    "simulate",
    "solve_sparse",
]
