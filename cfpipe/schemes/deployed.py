"""Association that is chosen under the combiners that are really deployed."""

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Complexes
from cfpipe.core.registry import Kind, Registry
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.refined import greedy_lsfd
from cfpipe.schemes.registry import scheme
from cfpipe.solvers.optimal import optimal_weights
from cfpipe.solvers.search import search_links

_LINK_POWER = ("power_model.processing_w", "power_model.fronthaul_signalling_w")
_AP_POWER = ("power_model.antenna_circuit_w", "power_model.fronthaul_fixed_w")


def sleep_weight(model: Model) -> float:
    """An awake AP's fixed power over that of a link."""
    keys, antennas = model.power_model, model.network.antennas
    link_w = antennas * keys.processing_w + model.frame.data_share * keys.fronthaul_signalling_w
    return (antennas * keys.antenna_circuit_w + keys.fronthaul_fixed_w) / link_w if link_w else 0.0


def _needs_a_known_combiner(model: Model, blocks: Registry) -> str | None:
    for name in model.combiners:
        block = blocks.find(Kind.COMBINER, name)
        if not (block.floor or block.closed_form):
            return f"its search has no kernel for the combiner {name}; run that in another scenario"
    return None


@scheme(
    "A-LSFD",
    "uplink",
    uses=["frame.coherence", "sparsity.utility", *_LINK_POWER, *_AP_POWER],
    deployed=True,
    on_grid=True,
    reads_links=True,
    refuses=_needs_a_known_combiner,
)
def adapted_lsfd(stats: Statistics, lam: float) -> Complexes:
    """Links searched for under the deployed combiners, where a link costs `lam`."""
    model = stats.config
    if stats.channels.combiner(stats.combiner).closed_form:  # no link changes another's combiner
        return greedy_lsfd(stats, lam)
    settings = sleep_weight(model), model.frame.data_share, model.sparsity.utility
    found = stats.remember(
        "search",
        lambda: search_links(stats.channels, stats.combiner, model.sparsity.lam, *settings),
    )
    return optimal_weights(stats.deployed(found[model.sparsity.lam.index(lam)], "uplink")[1])


@scheme(
    "A-LSFP", "downlink", needs=["A-LSFD"], uses=(), deployed=True, refuses=_needs_a_known_combiner
)
def adapted_lsfp(stats: Statistics, lam: float) -> Complexes:
    """The links of A-LSFD, with the virtual uplink's optimal weights on them."""
    return optimal_weights(stats.deployed(stats.weights("A-LSFD", lam) != 0, "downlink")[1])
