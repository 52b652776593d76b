"""From a scheme on one network to the variables that the stores have of it."""

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Ints
from cfpipe.core.registry import GRID_AXES, Kind, Registry
from cfpipe.metrics.accounting import Accountant, in_one_frame, result_of
from cfpipe.schemes.definition import Scheme
from cfpipe.schemes.power_control import KINDS, PowerControl
from cfpipe.schemes.runner import Runner
from cfpipe.statistics import channels

_USES = ("frame.coherence", "power_model", "sparsity.lam", "sparsity.gamma", "sparsity.deployed")


def power_rules(schemes: list[Scheme], model: Model, blocks: Registry) -> list[PowerControl]:
    return [blocks.chosen(KINDS[scheme.direction], model) for scheme in schemes]


def evaluation_keys(schemes: list[Scheme], model: Model, blocks: Registry) -> tuple[str, ...]:
    """What the evaluation of a scheme reads, or of two that share a frame."""
    shared = ["frame.uplink_share"] if len(schemes) > 1 else []
    used = [*power_rules(schemes, model, blocks), blocks.chosen(Kind.POWER_MODEL, model)]
    keys = [key for block in (*used, *blocks.kinds[Kind.METRIC].values()) for key in block.keys]
    return (*channels.USES, *_USES, *(scheme.direction for scheme in schemes), *shared, *keys)


def evaluate(
    runner: Runner,
    schemes: list[Scheme],
    combiner: str,
    config: Model,
    accountant: Accountant | None = None,
) -> dict[str, Array]:
    """The stored variables of one scheme, or of an uplink and a downlink one that share the frame.

    Every array starts with the axes (lam, gamma), and repeats along one that no scheme has.
    """
    accountant = accountant or Accountant.of(runner.model, runner.schemes)
    network = runner.channels.network
    axes = {axis for scheme in schemes for axis in scheme.axes}
    results = []
    for scheme in schemes:
        sent = runner.transmit(scheme, combiner, config)
        if set(scheme.axes) != axes:  # the other scheme of the frame has more
            sent = sent.taken(_batch_index(set(scheme.axes), axes, config).ravel())
        result = result_of(
            sent,
            direction=scheme.direction,
            config=config,
            gain=network.gain,
            pilot=network.pilot[None],
            share=_share_of_frame(scheme, config) if len(schemes) > 1 else 1.0,
            processing=scheme.processing,
        )
        results.append(result)
    result = accountant.account(
        in_one_frame(*results) if len(schemes) > 1 else results[0],
        where=f"for {' + '.join(scheme.name for scheme in schemes)} on setup {network.setup}",
        described=accountant.power_model.covers(schemes),
    )
    target_se = np.full(result.se.shape, np.nan) if result.target_se is None else result.target_se
    variables = result.metrics | {
        "power_mw": result.power_mw,
        "power_w": np.transpose(list(result.components_w.values())),
        "target_se": target_se,
    }
    index = _batch_index(axes, set(GRID_AXES), config)
    return {name: values.take(index, axis=0) for name, values in variables.items()}


def _share_of_frame(scheme: Scheme, config: Model) -> float:
    share = config.frame.uplink_share
    assert share is not None
    return share if scheme.direction == "uplink" else 1 - share


def _batch_index(axes: set[str], wider_axes: set[str], config: Model) -> Ints:
    """For each (lam, gamma) of a grid with `wider_axes`, its place in a batch over only `axes`."""

    def shape(names: set[str]) -> list[int]:
        return [len(getattr(config.sparsity, axis)) if axis in names else 1 for axis in GRID_AXES]

    lams, gammas = shape(axes)
    return np.broadcast_to(np.arange(lams * gammas).reshape(lams, gammas), shape(wider_axes))
