"""The local combiners, which are also the precoders."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.core.registry import Block, Function, Kind, registering
from cfpipe.statistics.estimation import summed
from cfpipe.statistics.moments import Rows
from cfpipe.statistics.mr import mr_moments


@dataclass(frozen=True)
class AccessPoint:
    """What a combiner gets, for one AP. The channels are scaled so that the noise is one.

    Attributes
    ----------
    estimate : (draw, ue, antenna) complex
        The MMSE estimates ĥ.
    error_covariance, correlation : (ue, antenna, antenna) complex
        C, and E h hᴴ.
    power_mw : (ue,) float
    serves : (ue,) bool
    config : Model

    Examples
    --------
    >>> @combiner("Unit")
    ... def unit(ap: AccessPoint):
    ...     return ap.estimate / np.linalg.norm(ap.estimate, axis=2, keepdims=True)
    """

    estimate: Complexes
    error_covariance: Complexes
    correlation: Complexes
    power_mw: Floats
    serves: Bools
    config: Model


@dataclass(frozen=True)
class Floor:
    """F = I, + Σ p_i C_i of the served UEs if `errors`, + Σ p_i R_i of the others if `unserved`."""

    errors: bool
    unserved: bool

    def __call__(
        self, error: Complexes, correlation: Complexes, power_mw: Floats, serves: Bools
    ) -> Complexes:
        """For each AP of (ap, ue, ...) arrays."""
        floor = summed(error, self.errors * serves * power_mw) + np.eye(error.shape[-1])
        if self.unserved and not serves.all():
            floor += summed(correlation, ~serves * power_mw)
        return floor


@dataclass(frozen=True, eq=False, kw_only=True)
class Combiner(Block):
    """A built-in combiner may bring a fast path, which is then used in place of its function.

    floor        it is p_k (Σ_{i∈D} p_i ĥ_i ĥ_iᴴ + F)⁻¹ ĥ_k with this F, which the kernels serve
    closed_form  gives its moments from the estimates' law; it does not depend on who is served
    """

    floor: Floor | None = None
    closed_form: Callable[..., Rows] | None = None

    @property
    def prefix(self) -> str:
        """Of its variables in statistics.zarr."""
        return re.sub(r"\W", "", self.name.lower().replace("+", "_"))


def combiner(
    name: str, *, uses: Iterable[str] = (), **traits: Any
) -> Callable[[Function], Function]:
    """Register a function of an `AccessPoint`, which returns v as (draw, ue, antenna).

    It is the precoder too. E vᴴh must be zero between UEs on different pilots, which is tested.

    Parameters
    ----------
    name : str
        By which `combiners` chooses it.
    uses : list of str, optional
        Config keys that it reads without naming them in its code.

    Examples
    --------
    >>> @combiner("Phases")
    ... def phases(ap):
    ...     return np.exp(1j * np.angle(ap.estimate))
    """
    return registering(Kind.COMBINER, name, uses, Combiner, **traits)


def _inverting(floor: Floor, ap: AccessPoint) -> Complexes:
    fixed = floor(ap.error_covariance[None], ap.correlation[None], ap.power_mw, ap.serves[None])
    sent = (ap.estimate * (ap.power_mw * ap.serves)[:, None]).swapaxes(1, 2)
    return np.linalg.solve(sent @ ap.estimate.conj() + fixed, sent).astype(complex).swapaxes(1, 2)


def _regularised(name: str, floor: Floor, summary: str) -> None:
    function: Any = partial(_inverting, floor)
    function.__module__, function.__doc__ = __name__, summary
    combiner(name, floor=floor)(function)


_regularised("L-MMSE", Floor(True, False), "Local MMSE, against the UEs that the AP serves.")


@combiner("MR", closed_form=mr_moments)
def maximum_ratio(ap: AccessPoint) -> Complexes:
    """Maximum ratio: the estimate itself."""
    return ap.estimate


_regularised("L-RZF", Floor(False, False), "Local regularised zero-forcing.")
_regularised("L-MMSE+R", Floor(True, True), "L-MMSE that also knows the other UEs' statistics.")
