"""95% confidence intervals. The independent samples are the networks, never their UEs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cfpipe.core.arrays import Floats, ratio

#: A spread that is this small beside the values is rounding.
_ROUNDING = 1e-11


def _student(freedom: Any) -> Floats:
    from scipy.special import stdtrit  # which takes long to import

    return stdtrit(freedom, 0.975)


def _standard_error(samples: Floats) -> Floats:
    """Of the mean of (figure, setup). NaN for a single network."""
    if samples.shape[1] < 2:
        return samples[:, 0] * np.nan
    return samples.std(axis=1, ddof=1) / np.sqrt(samples.shape[1])


def half_width(samples: Floats) -> Floats:
    """Of Student's interval for that mean."""
    return _student(samples.shape[1] - 1) * _standard_error(samples)


def _around(value: Floats, reach: Floats) -> Floats:
    return np.stack([value, value - reach, value + reach], axis=-1)


@dataclass(frozen=True)
class Estimate:
    """Figures, with each network's first-order influence on each: the delta method.

    `value` is (figure,) and `influence` is (figure, setup). A difference or a ratio pairs the
    networks, so its interval is far tighter than its parts'. A quantile has `own_bounds`, and
    the `smooth` influence of the mean of all the quantiles within those.
    """

    value: Floats
    influence: Floats
    own_bounds: Floats | None = None
    smooth: Floats | None = None

    @classmethod
    def mean(cls, samples: Floats) -> Self:
        """Of (figure, setup)."""
        return cls(samples.mean(axis=1), samples - samples.mean(axis=1, keepdims=True))

    @classmethod
    def quantile(cls, values: Floats, level: float) -> Self:
        """Over all the UEs of (figure, setup, ue).

        Its interval is Woodruff's: that of the share of the UEs below it, mapped back to values.
        """
        ordered = np.sort(values.reshape(len(values), -1), axis=1)
        value = _interpolate(ordered, np.full(len(values), level))
        below = (values <= value[:, None, None]).mean(axis=2)
        spread = half_width(below)
        # A few networks may have the same share by chance. Independent UEs then stand in for them.
        is_flat = np.ptp(below, axis=1) == 0
        independent = _student(below.shape[1] - 1) * np.sqrt(level * (1 - level) / ordered.shape[1])
        reach = np.where(is_flat, independent, spread)
        low, high = (_interpolate(ordered, level + side * reach) for side in (-1, 1))
        slope = np.where(is_flat, np.nan, ratio(high - low, 2 * spread))
        influence = (below.mean(axis=1, keepdims=True) - below) * slope[:, None]
        within = ((ordered >= low[:, None]) & (ordered <= high[:, None])).mean(axis=1)
        clipped = values.clip(low[:, None, None], high[:, None, None]).mean(axis=2)
        smooth = ratio(clipped, within[:, None])
        return cls(value, influence, np.column_stack([value, low, high]), smooth)

    @property
    def bounded(self) -> Floats:
        """(figure, 3): the value, its lower bound and its upper bound."""
        if self.own_bounds is not None:
            return self.own_bounds
        reach = half_width(self.influence)
        return _around(self.value, np.where(reach < _ROUNDING * np.abs(self.value), 0, reach))

    def __sub__(self, other: "Estimate") -> "Estimate":
        value, influence = self.value - other.value, self.influence - other.influence
        rounding = _ROUNDING * np.maximum(np.abs(self.value), np.abs(other.value))
        value = np.where(np.abs(value) < rounding, 0, value)
        return Estimate(value, np.where(np.abs(influence) < rounding[:, None], 0, influence))

    def __truediv__(self, other: "Estimate") -> "Estimate":
        divisor = np.where(other.value == 0, np.nan, other.value)
        value = self.value / divisor
        influence = (self.influence - value[:, None] * other.influence) / divisor[:, None]
        return Estimate(value, influence)

    def less(self, other: "Estimate", paired: bool) -> Floats:
        """The differences with their bounds: Student's on pairs of networks, or else Welch's."""
        if paired:
            found = (self - other).bounded
            if self.smooth is None or other.smooth is None:
                return found
            # Two methods may have the same UEs below their quantiles, as under max-min power. Those
            # influences then cancel. The smooth ones do not, but in simulations reach half as far.
            reach, smooth = found[:, 2] - found[:, 0], half_width(self.smooth - other.smooth)
            return _around(
                found[:, 0], np.where(reach < smooth * (found[:, 0] != 0), 2 * smooth, reach)
            )
        one, two = (_standard_error(x.influence) ** 2 for x in (self, other))
        spread = one**2 / (self.influence.shape[1] - 1) + two**2 / (other.influence.shape[1] - 1)
        freedom = np.maximum(ratio((one + two) ** 2, spread), 1)
        return _around(self.value - other.value, _student(freedom) * np.sqrt(one + two))


def _interpolate(ordered: Floats, levels: Floats) -> Floats:
    """Each row's quantile at its own level, or NaN if that is."""
    place = np.nan_to_num(levels).clip(0, 1) * (ordered.shape[1] - 1)
    rows = np.arange(len(ordered))
    low, high = ordered[rows, place.astype(int)], ordered[rows, np.ceil(place).astype(int)]
    return np.where(np.isnan(levels), np.nan, low + (high - low) * (place % 1))
