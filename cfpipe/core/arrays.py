"""Array types. Axes are ordered (ap, ue, ...) throughout, after any batch axes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]


def abs2(values: Array) -> Floats:
    """|x|², without the square root that `abs` takes."""
    squares = values.real**2
    squares += values.imag**2
    return squares


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """numerator / denominator, and zero where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)
