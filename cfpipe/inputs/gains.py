"""What a file's gains are: in dB or linear, over the noise or not, a gain or a loss."""

import re

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Floats
from cfpipe.core.checks import ends_in_a_statistic
from cfpipe.core.errors import InputError
from cfpipe.inputs.variable_names import NAMES, is_usual, plain

_ABSOLUTE_BELOW_DB = -50
_LOSS_ABOVE_DB = 30
#: Most links of a network are below the noise for 1 mW, so a median above this is no gain.
_SNR_ABOVE_DB = 10
#: What tracers and measurements write for a link with no path, with either sign.
_MARKERS = 999, 999.9, 999.99, 9999, 9999.9, 99999, 32767, 32768
SNR = "set network.gain_kind to snr, or to over-noise if they are right"
LINEAR = "set network.gain_unit to linear, or to db if they are in dB"
LOSS = "set network.gain_kind to loss, or to over-noise if they are right"
ABSOLUTE = "set network.gain_kind to absolute, or to over-noise if they are right"


def span(values: Floats) -> str:
    finite = values[np.isfinite(values)]
    return f"{finite.min():.3g} to {finite.max():.3g}" if finite.size else "nothing finite"


def _look_linear(values: Floats) -> bool:
    """By quantiles, since a few markers or outliers must not decide."""
    if values.min() < 0 < values.max():  # the least may stand for "no path", as −1 often does
        values = values[values > values.min()]
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.98], method="higher")
    return bool(low >= 0 and values.max() > 0 and (middle < 1 or 6 * middle < high))


def in_db(name: str, values: Floats, keys: Deployment, warnings: list[str]) -> tuple[Floats, str]:
    """The gains in dB, and whether they are `over-noise`, `absolute` or an `snr`.

    The config decides, then the variable's name, then its values. A name that says dB stands.
    The values are judged on the links that exist. NaN, infinity and a marker mean no path.
    """
    marked = np.isin(np.abs(values), [*_MARKERS, *np.array(_MARKERS, np.float32)])
    there = np.isfinite(values) & ~marked
    gain_db = np.full(values.shape, -np.inf)
    kind: str = keys.gain_kind or "over-noise"
    if there.any():
        gain_db[there], kind = _in_db(name, values[there], keys, warnings)
    for axis, role in (1, "AP"), (2, "UE"):
        if there.all() and ends_in_a_statistic(np.moveaxis(values, axis, 0)):
            warnings.append(f"its last {role} is a statistic of the others, as a total; remove it")
    zeros = np.count_nonzero(values == 0)
    if zeros > max(2, values.size / 20) and (gain_db == 0).any() and (values[there] % 1).any():
        warnings.append(f"{zeros} gains are exactly 0 dB; write NaN where there is no path")
    return gain_db, kind


def _in_db(name: str, values: Floats, keys: Deployment, warnings: list[str]) -> tuple[Floats, str]:
    word, subject = plain(name), name or "the gains"
    named = bool(re.fullmatch(NAMES["gain"][1], word))
    named_loss = named and bool(re.match("pathloss|pl|loss", word))
    unit, linear = (
        keys.gain_unit,
        _look_linear(values[values != 0] if named_loss and values.any() else values),
    )
    if unit is None:
        if word.endswith("db") or values.min() < 0:
            unit = "db"
        elif named and not named_loss:
            unit = "linear"
            if not linear and np.quantile(values, 0.98) < 200 and not re.search("lin", word):
                warnings.append(f"{subject} ({span(values)}) is read as linear; {LINEAR}")
        else:
            unit = "linear" if linear else "db"
        if linear and (unit == "db" or not named):
            read = "dB" if unit == "db" else "linear"
            warnings.append(
                f"the values of {subject} ({span(values)}) look linear, "
                f"and are read as {read}; {LINEAR}"
            )
    if unit == "linear":
        if values.min() < 0:
            raise InputError(
                f"{subject} has negative values, so it is not linear; set network.gain_unit to db"
            )
        with np.errstate(divide="ignore"):
            values = 10 * np.log10(values)
    kind = keys.gain_kind
    if kind is None and named_loss:
        kind = "loss" if np.median(values) > 0 else "absolute"
    if kind == "loss":  # a loss of zero is what the array was filled with
        return np.where(np.isfinite(values) & (values != 0), -values, -np.inf), "absolute"
    return values, kind or "over-noise"


def level_warnings(name: str, gain_db: Floats, keys: Deployment) -> list[str]:
    """About gains of (setup, ap, ue) that are read as over the noise, if the config is silent."""
    best = gain_db.max(axis=1)  # of each UE; the other links of a large network are far weaker
    if keys.gain_kind is not None or not np.isfinite(best).any():
        return []
    subject = f"{f'the values of {name}' if name else 'the gains'} ({span(gain_db)} dB)"
    middle = np.median(gain_db[np.isfinite(gain_db)])
    if middle > _LOSS_ABOVE_DB:
        return [f"{subject} look like a path loss, of the other sign; {LOSS}"]
    if np.median(best[np.isfinite(best)]) < _ABSOLUTE_BELOW_DB:
        return [f"{subject} look not yet divided by the noise; {ABSOLUTE}"]
    high = middle > _SNR_ABOVE_DB and not is_usual(name, "gain") and name != "R"
    if high or re.search("snr|^betaan", plain(name)):
        return [f"{subject} may be SNRs, which include the UE's power; {SNR}"]
    return []
