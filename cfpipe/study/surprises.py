"""Warnings about defaults and models that may not mean what a config's author takes them to."""

from collections.abc import Iterator, Sequence

from cfpipe.config.schema import Model
from cfpipe.core.registry import Kind, Registry
from cfpipe.schemes.definition import Scheme

NO_PRESET = (
    "preset: is not set, so this study follows the code of Chen et al., in which an AP sees nearly "
    "all UEs in one direction and weak UEs send with less power. That can change which method "
    "wins. Set it to `textbook` for the usual channel at full power, or else to `authors`"
)


def surprises(written: Model, schemes: Sequence[Scheme], blocks: Registry) -> Iterator[str]:
    """`written` comes straight from the config, so it knows which keys its author has set."""
    if "preset" not in written.model_fields_set:
        yield NO_PRESET

    targets = written.targets
    has_plans = any(scheme.result_kind.has("target_se") for scheme in schemes)
    if has_plans and targets.se is not None and "share" not in targets.model_fields_set:
        yield (
            f"targets.share: by default it caps each UE's target at {targets.share:.0%} of its SE "
            "with every AP, which may be far below targets.se; set it to null to give every UE "
            "targets.se, or to a number to keep a cap"
        )

    power_model = blocks.chosen(Kind.POWER_MODEL, written)
    bandwidth_mhz = written.propagation.bandwidth_mhz
    if power_model.bandwidth_mhz not in (None, bandwidth_mhz):
        yield (
            f"power_model.name: {power_model.name} gives the power of a "
            f"{power_model.bandwidth_mhz:g} MHz carrier, whatever the bandwidth, so its EE does "
            f"not hold at {bandwidth_mhz:g} MHz; change propagation.bandwidth_mhz, or the model"
        )
