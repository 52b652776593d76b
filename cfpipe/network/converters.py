"""Converters of few bits, in the additive model of Zhang, Zhang and Ai (2020)."""

import math

#: 1 − α of the best quantiser for a Gaussian signal, by its bits (Max, 1960).
_LOST_POWER = {1: 0.3634, 2: 0.1175, 3: 0.03454, 4: 0.009497, 5: 0.002499}


def converter_distortion(bits: int | None) -> float:
    """c = (1 − α) / α, the noise that a converter adds for each unit of power that it receives.

    A converter of so many bits for each real sample gives α y + q, with q independent of y.
    """
    if bits is None:
        return 0.0
    lost = _LOST_POWER.get(bits, math.pi * math.sqrt(3) / 2 * 4.0**-bits)
    return lost / (1 - lost)
