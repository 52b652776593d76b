"""What each stage computes for one network: for each part, the arrays of its slots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cfpipe import dependencies
from cfpipe.core.arrays import Array
from cfpipe.metrics.evaluation import evaluate
from cfpipe.metrics.monte_carlo import rate_error
from cfpipe.network.sources import Source
from cfpipe.pipeline.inputs import Inputs
from cfpipe.pipeline.plan import Part, max_sharers
from cfpipe.schemes.registry import Scheme
from cfpipe.statistics.channels import ASSOCIATIONS, Association, Channels
from cfpipe.statistics.draws import batch_sizes
from cfpipe.statistics.moments import quadratic

Rows = list[list[Array]]


@dataclass(frozen=True)
class Context:
    """What the stages work from. Only the topology stage has a `source`."""

    inputs: Inputs
    source: Source | None
    schemes: dict[str, Scheme]


def topology(context: Context, setup: int, parts: list[Part]) -> Rows:
    assert context.source is not None
    arrays = context.source.arrays(context.inputs.model.only(dependencies.TOPOLOGY), setup)
    return [[arrays[name] for name, _ in part.slots] for part in parts]


def statistics(context: Context, setup: int, parts: list[Part]) -> Rows:
    channels = context.inputs.channels(setup)
    rows = []
    for part in parts:
        if part.subject == ("powers",):
            own = channels.network.sharers.T
            sharers = np.full((max_sharers(channels.model), own.shape[1]), -1)
            sharers[: len(own)] = own
            rows.append([sharers, *channels.power_mw.values()])
        else:
            rows += [
                _lmmse(channels, name)
                for name in ASSOCIATIONS
                if part.subject == (f"L-MMSE {name}",)
            ]
    return rows


def _lmmse(channels: Channels, association: Association) -> list[Array]:
    power_mw = channels.power_mw[association]
    moments, batches = channels.simulate(channels.serves[association], power_mw)
    diagonal = quadratic(moments, power_mw).diagonal
    arrays = [np.moveaxis(moments.mean, -1, 0), moments.second, moments.norm, diagonal]
    if association == "all":
        sizes = batch_sizes(channels.model.realizations)
        per_ue, of_mean = rate_error(batches, sizes, moments.sharers, power_mw)
        arrays += [np.array(of_mean), per_ue]
    return arrays


def solves(context: Context, setup: int, parts: list[Part]) -> Rows:
    runner = context.inputs.runner(setup, context.schemes)
    schemes = [context.schemes[part.subject[0]] for part in parts]
    outputs = [
        [list(runner.output(scheme, combiner).values()) for scheme in schemes]
        for combiner in context.inputs.model.combiners
    ]
    stacked = zip(schemes, outputs[0], _stack_combiners(outputs), strict=True)
    return [first if scheme.own_combiner else arrays for scheme, first, arrays in stacked]


def evaluation(context: Context, setup: int, parts: list[Part]) -> Rows:
    inputs = context.inputs
    runner = inputs.runner(setup, context.schemes)

    def results(part: Part, combiner: str) -> list[Array]:
        if not part.subject:
            return _se_error(inputs, setup, combiner)
        schemes = [context.schemes[name] for name in part.subject]
        config = inputs.model.only(
            dependencies.evaluation_keys(*(scheme.link for scheme in schemes))
        )
        values = evaluate(runner, schemes, combiner, config)
        return [values[name] for name, _ in part.slots]

    return _stack_combiners([[results(part, c) for part in parts] for c in inputs.model.combiners])


def _se_error(inputs: Inputs, setup: int, combiner: str) -> list[Array]:
    if combiner == "MR":
        return [np.zeros(()), np.zeros(inputs.model.network.ues)]
    names = "rate_error", "rate_error_per_ue"
    return [inputs.model.frame.data_share * inputs.row("statistics", n, setup) for n in names]


def _stack_combiners(by_combiner: list[Rows]) -> Rows:
    return [
        [np.array(slot) for slot in zip(*part, strict=True)]
        for part in zip(*by_combiner, strict=True)
    ]


COMPUTE: dict[str, Callable[[Context, int, list[Part]], Rows]] = {
    function.__name__: function for function in (topology, statistics, solves, evaluation)
}
