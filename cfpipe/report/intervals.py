"""95% confidence intervals. The independent samples are the networks, never their UEs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfpipe.core.arrays import Floats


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
    """The same for quantiles of (cell, setup, ue), pooled over setups and UEs: (cell, level, 3).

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
        samples = values.reshape(len(values), -1).mean(axis=1)
        return cls(float(samples.mean()), samples - samples.mean())

    @classmethod
    def quantile(cls, values: Floats, level: float) -> Self:
        """Of (setup, ue)."""
        value, low, high = quantile_interval(values[None], [level])[0, 0]
        below = (values <= value).mean(axis=1)
        reach = half_width(below)
        return cls(value, (below.mean() - below) * ((high - low) / (2 * reach) if reach > 0 else 0))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.influence - other.influence)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        divisor = other.value or np.nan
        value = self.value / divisor
        return Estimate(value, (self.influence - value * other.influence) / divisor)

    def interval(self) -> tuple[float, float]:
        reach = float(half_width(self.influence))
        return self.value - reach, self.value + reach
