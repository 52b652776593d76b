"""What a file's gains are: in dB or linear, over the noise or not, a gain or a loss."""

import re

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Floats
from cfpipe.core.errors import InputError
from cfpipe.inputs.variable_names import NAMES, plain

_ABSOLUTE_BELOW_DB = -50
_LOSS_ABOVE_DB = 30
LINEAR = "set network.gain_unit to linear, or to db if they are in dB"
LOSS = "set network.gain_kind to loss, or to over-noise if they are right"
ABSOLUTE = "set network.gain_kind to absolute, or to over-noise if they are right"


def span(values: Floats) -> str:
    finite = values[np.isfinite(values)]
    return f"{finite.min():.3g} to {finite.max():.3g}" if finite.size else "nothing finite"


def _look_linear(values: Floats) -> bool:
    middle = np.median(values)
    return bool(
        values.min() >= 0 and values.max() > 0 and (middle < 1 or 6 * middle < values.max())
    )


def in_db(name: str, values: Floats, keys: Deployment, warnings: list[str]) -> tuple[Floats, str]:
    """The gains in dB, and whether they are `over-noise` or `absolute`.

    The config decides, then the variable's name, then its values. A name that says dB stands.
    """
    word, subject = plain(name), name or "the gains"
    named = bool(re.fullmatch(NAMES["gain"][1], word))
    named_loss = named and bool(re.match("pathloss|pl|loss", word))
    unit, linear = keys.gain_unit, _look_linear(values)
    if unit is None:
        if word.endswith("db") or values.min() < 0:
            unit = "db"
        elif named and not named_loss:
            unit = "linear"
            if not linear and values.max() < 200 and not re.search("lin", word):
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
    if kind == "loss":
        return -values, "absolute"
    return values, kind or "over-noise"


def level_warnings(name: str, gain_db: Floats, keys: Deployment) -> list[str]:
    """About gains that are read as over the noise, where the config does not say that they are."""
    subject = f"the values of {name}" if name else "the gains"
    if keys.gain_kind is None and gain_db.min() > _LOSS_ABOVE_DB:
        return [f"{subject} ({span(gain_db)} dB) look like a path loss, of the other sign; {LOSS}"]
    if keys.gain_kind is None and gain_db.max() < _ABSOLUTE_BELOW_DB:
        return [f"{subject} ({span(gain_db)} dB) look not yet divided by the noise; {ABSOLUTE}"]
    return []
