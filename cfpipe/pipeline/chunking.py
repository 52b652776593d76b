"""How many networks make one file of each variable. No result depends on it."""

from cfpipe.config.cluster import Cluster
from cfpipe.config.schema import Model
from cfpipe.pipeline.stages import max_sharers
from cfpipe.statistics.channels import aps_per_slice

_SHORT_WORK = 640_000_000
_LONGEST = 128  # times a short chunk's work, which is some minutes
_FEW_CHUNKS = 256
_MAX_BYTES = 250e6


def setups_per_chunk(model: Model, cluster: Cluster) -> int:
    """About half a second of work, doubled until a long study has a few hundred chunks.

    A chunk stops growing where a worker's memory, or the work that a kill may cost, would be large.
    """
    aps, ues, antennas = model.network.aps, model.network.ues, model.network.antennas
    if aps_per_slice(model) < aps:
        return 1
    if cluster.setups_per_chunk:
        return cluster.setups_per_chunk
    work = aps * ues * antennas * max(ues, 4 * antennas) * max(model.realizations, 1000)
    grid_points = len(model.sparsity.lam) * len(model.sparsity.gamma)
    chunk = max(1, min(25, _SHORT_WORK // work, 400_000 // (aps * ues * grid_points)))

    results = 8 * len(model.schemes or ()) * grid_points * (ues + 9)
    row_bytes = len(model.combiners) * (results + 32 * aps * ues * grid_points)
    row_bytes += 16 * aps * ues * (ues + 2 * max_sharers(model))
    workers = 1 if cluster.kind == "local" else cluster.cores * cluster.jobs
    while (
        model.setups > chunk * max(_FEW_CHUNKS, 4 * workers)
        and 2 * chunk * row_bytes <= _MAX_BYTES
        and 2 * chunk * work <= _LONGEST * _SHORT_WORK
    ):
        chunk *= 2
    return chunk
