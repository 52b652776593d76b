"""Where the kernels work in single precision, which is twice as fast."""

from typing import NamedTuple, Self

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, ratio
from cfpipe.statistics.estimation import Estimates
from cfpipe.statistics.moments import row_power

#: Without it, everything is in double precision.
SINGLE = True
#: The largest SNR at an AP for its local moments. A UE that it nulls leaves a small difference of
#: sums that are this large.
_STRONGEST = 1e4
#: An SNR that changes no digit beside the noise.
_UNHEARD = 1e-20
COMPLEX: dict[type, type] = {np.float32: np.complex64, np.float64: np.complex128}


class Scaled(NamedTuple):
    """Each ĥ over its root mean square `size`, which keeps it in the range of single precision.

    `heard` is p size² on the links that are served, and `single` has the APs that suit it.
    """

    size: Floats
    mixing: Complexes
    direct: Complexes
    heard: Floats
    single: Bools

    @classmethod
    def of(cls, law: Estimates, serves: Bools, power_mw: Floats, floor: Complexes) -> Self:
        aps, ues, antennas, _ = law.mixing.shape
        energy = row_power(law.mixing.reshape(aps, ues, -1))
        if law.mean is not None:
            energy += row_power(law.mean)
        size, snr = np.sqrt(energy), energy * power_mw
        shrink = ratio(1.0, size)[..., None]
        mixing = (law.mixing.view(float) * shrink[..., None]).view(complex)
        direct = np.empty((aps, 0, antennas), complex) if law.mean is None else law.mean * shrink
        single = SINGLE & (snr.max(axis=1) + np.einsum("laa->l", floor).real < _STRONGEST)
        return cls(size, mixing, direct, snr * (serves & (snr > _UNHEARD)), single)
