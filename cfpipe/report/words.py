"""What methods, keys and metrics are called, and how numbers are written."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cfpipe.config.keys import column, unit_of
from cfpipe.core.arrays import Floats
from cfpipe.core.errors import InputError
from cfpipe.report.methods import Method
from cfpipe.report.results import Measure

#: In print, this stands on both sides of mathematics, so that a user's $ can stay a dollar sign.
MATH = "\ue000"
#: For an axis, and before a value. Other keys are called by their own last word.
_KEYS = {
    **dict.fromkeys(["lam", "sparsity.lam"], ("$λ$", "$λ$")),
    **dict.fromkeys(["gamma", "sparsity.gamma"], ("$γ$", "$γ$")),
    "network.aps": ("Number of APs, $L$", "$L$"),
    "network.ues": ("Number of UEs, $K$", "$K$"),
    "network.ue_antennas": ("Antennas per UE, $n$", "$n$"),
    "network.antennas": ("Antennas per AP, $N$", "$N$"),
    "network.side_m": ("Side of the area", "side"),
    "frame.pilots": ("Number of pilots", "pilots"),
    "frame.coherence": ("Coherence block (symbols)", "coherence block"),
    "access.pilots": ("Pilot assignment", "pilot assignment"),
    "uplink.theta": ("Exponent $θ$ of the uplink's powers", "$θ$"),
    "uplink.max_power_mw": ("Power limit of a UE", "UE power"),
    "downlink.max_power_mw": ("Power limit of an AP", "AP power"),
    "radio.adc_bits": ("Bits of the converters", "ADC bits"),
    "radio.doppler": ("Doppler shift × symbol time", "Doppler"),
    "radio.fronthaul_bits": ("Fronthaul capacity of an AP, $C$ (bit/symbol)", "$C$"),
    "targets.se": ("Target SE (bit/s/Hz)", "target SE"),
    "targets.share": ("Target, as a share of a UE's best SE", "target share"),
}
#: The keys whose values are names, and so need no key before them.
NAMING = "scenario", "scheme", "combiner"


def _has_unit(label: str, unit: str) -> bool:
    """Whether a label needs no unit after it."""
    return unit == "1" or unit in re.split(r"[ ()\[\]]", label)


def _marked(label: str) -> str:
    """A line must not break within mathematics, so its spaces become unbreakable ones."""
    parts = enumerate(label.split("$"))
    return MATH.join(part.replace(" ", "\xa0") if i % 2 else part for i, part in parts)


def require_mathematics(label: str) -> None:
    from matplotlib.mathtext import MathTextParser

    try:
        if label.count("$") % 2 or re.search("[%#&]", "".join(label.split("$")[1::2])):
            raise ValueError
        MathTextParser("path").parse(label)
    except ValueError:
        raise InputError(
            f"report.labels: {label} is not mathematics that Matplotlib can set; correct what "
            "stands between two $"
        ) from None


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class Words:
    """`labels` has the author's own, by name or column. `keys` has each column's dotted key."""

    labels: Mapping[str, str]
    keys: Mapping[str, str]
    math: bool = False
    dollar: str = ""  # stands for the $ around cfpipe's own symbols: nothing, or `MATH` in print

    @property
    def for_print(self) -> "Words":
        labels = {x: _marked(text) for x, text in self.labels.items()} if self.math else self.labels
        return replace(self, labels=labels, dollar=MATH)

    def key(self, name: str) -> tuple[str, str, str]:
        """Its words for an axis and before a value, and its unit."""
        key = self.keys.get(name, name)
        unit = unit_of(key)
        words = key.rpartition(".")[2].removesuffix("_per_gbps")
        words = (words if unit == "1" else words.rpartition("_")[0] or words).replace("_", " ")
        words = re.sub(r"\b(ue|ap|cpu)\b", lambda match: match[0].upper(), words)
        if label := self.labels.get(column(key)):
            return label, label, "1" if _has_unit(label, unit) else unit
        long, short = _KEYS.get(key, (capital(words), words))
        return long.replace("$", self.dollar), short.replace("$", self.dollar), unit

    def axis(self, name: str) -> str:
        long, _, unit = self.key(name)
        return long if unit == "1" else f"{long} ({unit})"

    def value(self, name: str, value: Any) -> str:
        if value is None:
            return "ideal" if name.startswith("radio_") else "none"
        return f"{value:.4g}" if isinstance(value, float) and value % 1 else self.name(value)

    def name(self, value: Any) -> str:
        return self.labels.get(self.plain(value), self.plain(value))

    @staticmethod
    def plain(value: Any) -> str:
        return f"{value:.15g}" if isinstance(value, float) else str(value).replace(MATH, "")

    def setting(self, name: str, value: Any) -> str:
        if name in (*NAMING, "link"):
            return capital(value) if name == "link" else self.name(value)
        _, short, unit = self.key(name)
        text = f"{short} = {self.value(name, value)}"
        return text if unit == "1" or value is None else f"{text} {unit}"

    def settings(self, method: Method, names: Iterable[str]) -> str:
        """Of those of these keys that apply to it."""
        return ", ".join(self.setting(x, method.keys[x]) for x in names if method.has(x))

    def method(self, method: Method, names: Iterable[str]) -> str:
        """Its label, from those of these keys that it depends on."""
        return self.settings(method, filter(method.depends_on, names)) or self.name(
            method.entry.name
        )

    def component(self, name: str) -> str:
        """Of the power. A short first word is taken for an abbreviation, as in adc_chain."""
        first, _, rest = name.replace("_", " ").partition(" ")
        usual = f"{first.upper() if len(first) <= 3 else first.capitalize()} {rest}"
        return self.labels.get(name, usual.strip())

    def metric(self, name: str, measure: Measure) -> str:
        return self.labels.get(name, measure.long_name)

    def heading(self, name: str, measure: Measure) -> str:
        """A metric with its unit."""
        text = self.labels.get(name) or capital(measure.long_name)
        return text if _has_unit(text, measure.units) else f"{text} ({measure.units})"


def number(value: float, digits: int = 3) -> str:
    if 0 < abs(value) < 1e-4:
        return f"{value:.{digits}g}"
    return fixed(value, decimals(float(f"{value:.{digits}g}"), digits))


def decimals(values: Floats | float, digits: int) -> int:
    """As many as give the largest of these values so many digits."""
    largest = np.abs(values, dtype=float).max(initial=0, where=np.isfinite(values)) or 1
    return max(digits - 1 - math.floor(math.log10(largest)), 0)


def fixed(value: float, places: int, sign: str = "") -> str:
    return "–" if math.isnan(value) else f"{value:{sign}z.{places}f}".replace("-", "−")
