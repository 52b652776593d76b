"""Whether a model's schemes can run under its `radio` keys. None runs as if those were unset."""

from cfpipe.config.schema import Model
from cfpipe.core.errors import InputError
from cfpipe.schemes.definition import Scheme

_ACTING_ON = {
    "uplink": ("radio.adc_bits", "radio.doppler", "radio.fronthaul_bits"),
    "downlink": ("radio.adc_bits", "radio.doppler", "radio.phase_error_deg"),
}


def check_effects(model: Model, schemes: list[Scheme]) -> tuple[str, ...]:
    """Refuse what has no formula. Returns warnings where cfpipe cannot know."""
    _check_aging(model)
    values, warnings = model.flat(), []
    for scheme in schemes:
        keys = [x for x in _ACTING_ON[scheme.direction] if values[x] and x not in scheme.handles]
        if scheme.processing == "cell":  # which needs no fronthaul
            keys = [key for key in keys if key != "radio.fronthaul_bits"]
        for key in keys:
            if reason := _obstacle(scheme, key, model):
                fix = "run it in a scenario without that key"
                if scheme.source_digest:
                    fix += f", or pass handles=[{key!r}] to its decorator if it accounts for it"
                raise InputError(f"schemes: {scheme.name} cannot run under {key}: {reason}; {fix}")
        if keys and scheme.source_digest and not scheme.result_kind.has("weights"):
            warnings.append(
                f"{scheme.name} computes its own SINR, so it has {' and '.join(keys)} only if it "
                "builds on stats.draws() or the moments; "
                f"if it does, pass handles={keys} to its decorator"
            )
    return tuple(warnings)


def _check_aging(model: Model) -> None:
    if not model.radio.doppler:
        return
    if model.propagation.fading == "rician":
        raise InputError(
            "radio.doppler: its formulas hold only for Rayleigh fading, and propagation.fading is "
            "rician; remove one of the two"
        )
    if model.frame.uplink_share is not None:
        raise InputError(
            "radio.doppler: cannot be combined with frame.uplink_share, which does not say which "
            "direction gets the older symbols; remove one of the two"
        )


def _obstacle(scheme: Scheme, key: str, model: Model) -> str | None:
    if key == "radio.fronthaul_bits" and scheme.processing == "centralized":
        if any(scheme.name in pair for pair in model.frame.pairs or ()):
            return "the bits of its samples are known only if the uplink has the whole frame"
        return None  # it has no links to divide the bits among
    return scheme.result_kind.refuses.get(key)
