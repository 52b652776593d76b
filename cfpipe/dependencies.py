"""The config keys that each stage reads.

A stage works from `model.only(keys)`, which raises on any other key, and the same keys name its
cached results. A key that is missing here fails a test; it cannot make a result stale.
"""

from cfpipe.schemes.registry import Link, Scheme

TOPOLOGY = (
    "seed",
    "network",
    "frame.pilots",
    "propagation.gain_at_1m_db",
    "propagation.path_loss_exponent",
    "propagation.shadowing_db",
    "propagation.decorrelation_m",
    "propagation.bandwidth_mhz",
    "propagation.noise_figure_db",
)
STATISTICS = (
    *TOPOLOGY,
    "propagation",
    "realizations",
    "uplink.pilot_power_mw",
    "uplink.max_power_mw",
    "uplink.theta",
    "uplink.power_reference",
)
SE_ERROR = (*STATISTICS, "frame.coherence", "combiners")
_EVALUATION = (
    "frame.coherence",
    "power_model",
    "sparsity.lam",
    "sparsity.gamma",
    "sparsity.deployed",
    "combiners",
)


def scheme_keys(scheme: Scheme) -> tuple[str, ...]:
    """What a scheme's own function may read."""
    virtual = ("downlink.virtual_power_mw",) if scheme.link == "downlink" else ()
    return (*STATISTICS, *virtual, *scheme.uses, *(f"sparsity.{axis}" for axis in scheme.axes))


def evaluation_keys(*links: Link) -> tuple[str, ...]:
    """What the evaluation of a link reads, or of a frame that both links share."""
    return (*STATISTICS, *_EVALUATION, *links, *(["frame.uplink_share"] if len(links) > 1 else []))
