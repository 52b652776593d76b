"""What a UE's SE is worth to the searches."""

import numpy as np

from cfpipe.core.compiling import inner


@inner(_nrt=False)
def se_of(error: float, data_share: float) -> float:
    """From the least mean squared error of a UE's decoder, which is 1 / (1 + SINR)."""
    return -data_share * np.log2(min(max(error, 1e-300), 1.0))


@inner(_nrt=False)
def utility(error: float, data_share: float, exponent: float) -> float:
    """U(SE) is SE^exponent with slope one at 4 bit/s/Hz, or for the exponent 0 the logarithm."""
    se = se_of(error, data_share)
    if exponent == 1:
        return se
    if exponent == 0:
        return np.log(se + 1e-12)
    return 4 / exponent * (se / 4) ** exponent
