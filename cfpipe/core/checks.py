"""What a network's arrays must be, wherever they come from. Each has the setups on its first axis.

Messages count APs, UEs and setups from 1, as MATLAB does.
"""

from typing import Any

import numpy as np

from cfpipe.core.arrays import Array, Complexes, Floats, abs2, adjoint
from cfpipe.core.errors import InputError

_ROUNDING = 1e-5  # allows for single precision, and for numerical integration
_MAX_GAIN_DB = 100


def refuse(wrong: Any, name: str, problem: str, fix: str = "correct it") -> None:
    if wrong.any():
        *place, ue = np.argwhere(wrong)[0] + 1
        ap = f"AP {place[1]}, " if len(place) > 1 else ""
        setup = f", setup {place[0]}" if len(wrong) > 1 else ""
        raise InputError(f"{name} of {ap}UE {ue}{setup} (counting from 1) {problem}; {fix}")


def require_possible_gains(gain_db: Floats, name: str, fix: str) -> None:
    refuse(gain_db > _MAX_GAIN_DB, name, f"is over {_MAX_GAIN_DB} dB above the noise", fix)


def skewed(matrices: Array) -> Any:
    matrices = np.nan_to_num(matrices + 0.0, posinf=0, neginf=0)
    skew = np.abs(matrices - adjoint(matrices)).max(axis=(-2, -1))
    return skew > _ROUNDING * np.abs(matrices).max(axis=(-2, -1))


def checked_correlation(matrices: Array) -> Complexes:
    matrices = np.ascontiguousarray(matrices, complex)
    refuse(~np.isfinite(matrices).all(axis=(-2, -1)), "R", "is not finite")
    refuse(skewed(matrices), "R", "is not Hermitian")
    scale = np.abs(matrices).max(axis=(-2, -1))
    matrices = (matrices + adjoint(matrices)) / 2
    values = np.linalg.eigvalsh(matrices)
    refuse(values[..., 0] < -_ROUNDING * values[..., -1], "R", "is not positive semidefinite")
    # At a high SNR even a slightly negative eigenvalue would make Ψ indefinite.
    if (dented := values[..., 0] < -1e-14 * scale).any():
        values, vectors = np.linalg.eigh(matrices[dented])
        matrices[dented] = vectors * np.maximum(values, 0)[:, None] @ adjoint(vectors)
    return matrices


def gain_db_of(correlation: Complexes, mean: Complexes | None) -> Floats:
    power = np.einsum("...aa", correlation.real) / correlation.shape[-1]
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power if mean is None else power + abs2(mean).mean(axis=-1))


def ends_in_a_statistic(values: Floats) -> bool:
    """Whether the last row is a sum, a mean or the like of the others, whatever its label was."""
    rest, last = values[:-1], values[-1]
    if min(len(rest), last.size) < 3 or not rest.std():
        return False
    decimals = next((n for n in range(3) if np.array_equal(last.round(n), last)), None)
    rounding = 2e-3 * rest.std() if decimals is None else min(0.6 * 0.1**decimals, rest.std() / 9)
    statistics: Any = np.sum, np.mean, np.median, np.max, np.min
    return any(np.allclose(last, of(rest, axis=0), rtol=2e-3, atol=rounding) for of in statistics)
