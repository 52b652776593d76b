"""95% confidence intervals. The independent samples are the networks, never their UEs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cfpipe.core.arrays import Floats, ratio


def half_width(samples: Floats) -> Floats:
    """Of Student's interval for the mean over the last axis. NaN for a single network."""
    from scipy.special import stdtrit

    count = samples.shape[-1]
    if count < 2:
        return np.full(samples.shape[:-1], np.nan)
    return stdtrit(count - 1, 0.975) * samples.std(axis=-1, ddof=1) / np.sqrt(count)


def mean_interval(samples: Floats) -> Floats:
    """The mean over the last axis, its lower bound and its upper bound, on a new last axis."""
    mean, reach = samples.mean(axis=-1), half_width(samples)
    return np.stack([mean, mean - reach, mean + reach], axis=-1)


def quantile_interval(values: Floats, levels: Sequence[float] | Floats) -> Floats:
    """The same for quantiles of (place, setup, ue), pooled over setups and UEs: (place, level, 3).

    This is Woodruff's interval: that of the share of UEs below the quantile, mapped back.
    """
    ordered = np.sort(values.reshape(len(values), -1), axis=1)
    levels = np.broadcast_to(levels, (len(values), len(levels)))
    quantiles = _interpolate(ordered, levels)
    below = ((values <= quantile[:, None, None]).mean(axis=-1) for quantile in quantiles.T)
    reach = np.column_stack([half_width(shares) for shares in below])
    bounds = [
        _interpolate(ordered, np.clip(levels + side * np.nan_to_num(reach), 0, 1)) + 0 * reach
        for side in (-1, 1)  # adding 0 × reach passes its NaN on
    ]
    return np.stack([quantiles, *bounds], axis=-1)


class Estimates(NamedTuple):
    """Several figures as (figure, value or bound), with each network's influence on each."""

    bounded: Floats
    influence: Floats

    @classmethod
    def mean(cls, values: Floats) -> "Estimates":
        """Of (figure, setup) or (figure, setup, ue)."""
        samples = values if values.ndim == 2 else values.mean(axis=2)
        bounded = mean_interval(samples)
        return cls(bounded, samples - bounded[:, :1])

    @classmethod
    def quantile(cls, values: Floats, level: float) -> "Estimates":
        """Of (figure, setup, ue). Woodruff's interval gives the slope from a share to a value."""
        bounded = quantile_interval(values, [level])[:, 0]
        below = (values <= bounded[:, :1, None]).mean(axis=2)
        slope = ratio(bounded[:, 2] - bounded[:, 1], 2 * half_width(below))
        return cls(bounded, (below.mean(axis=1, keepdims=True) - below) * slope[:, None])

    def times(self, factor: float) -> "Estimates":
        return Estimates(self.bounded * factor, self.influence * factor)

    def take(self, rows: Sequence[int]) -> "Estimates":
        return Estimates(self.bounded[list(rows)], self.influence[list(rows)])

    def less(self, other: "Estimates", paired: bool) -> Floats:
        """The differences with their bounds: Student's on pairs of networks, or else Welch's."""
        from scipy.special import stdtrit

        value, counts = (
            self.bounded[:, 0] - other.bounded[:, 0],
            [x.influence.shape[1] for x in (self, other)],
        )
        if paired or min(counts) < 2:
            reach = half_width(self.influence - other.influence) if paired else value * np.nan
        else:
            one, two = (
                x.influence.var(axis=1, ddof=1) / x.influence.shape[1] for x in (self, other)
            )
            freedom = ratio((one + two) ** 2, one**2 / (counts[0] - 1) + two**2 / (counts[1] - 1))
            reach = stdtrit(np.maximum(freedom, 1), 0.975) * np.sqrt(one + two)
        return np.column_stack([value, value - reach, value + reach])


def rounded(value: float, low: float, high: float) -> tuple[float, float, float]:
    """To the second digit of the interval's half-width, or without one to three digits."""
    reach = (high - low) / 2
    if not 0 < reach < math.inf:
        return float(f"{value:.3g}"), float(f"{low:.3g}"), float(f"{high:.3g}")
    digits = 1 - math.floor(math.log10(reach))
    return round(float(value), digits), round(float(low), digits), round(float(high), digits)


def _interpolate(ordered: Floats, levels: Floats) -> Floats:
    place = levels * (ordered.shape[1] - 1)
    rows = np.arange(len(ordered))[:, None]
    low, high = ordered[rows, place.astype(int)], ordered[rows, np.ceil(place).astype(int)]
    return low + (high - low) * (place % 1)


@dataclass(frozen=True)
class Estimate:
    """A figure with each network's first-order influence on it: the delta method.

    Ratios and differences pair the networks, so their intervals are far tighter than the parts'.
    """

    value: float
    influence: Floats

    @classmethod
    def mean(cls, values: Floats) -> Self:
        """Of (setup,) or (setup, ue)."""
        return cls._first(Estimates.mean(values[None]))

    @classmethod
    def quantile(cls, values: Floats, level: float) -> Self:
        """Of (setup, ue)."""
        return cls._first(Estimates.quantile(values[None], level))

    @classmethod
    def _first(cls, estimates: Estimates) -> Self:
        return cls(float(estimates.bounded[0, 0]), estimates.influence[0])

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.influence - other.influence)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        divisor = other.value or np.nan
        value = self.value / divisor
        return Estimate(value, (self.influence - value * other.influence) / divisor)

    def interval(self) -> tuple[float, float]:
        reach = float(half_width(self.influence))
        return self.value - reach, self.value + reach
