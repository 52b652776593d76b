"""Labels and line styles that all charts share."""

from typing import Any

from cfpipe.report.chart import COLOURS, DASHES, MARKERS
from cfpipe.report.results import Measure, PointResults
from cfpipe.report.summary import METRICS

_KEYS = {
    "lam": "λ",
    "gamma": "γ",
    "network.aps": "Number of APs, L",
    "network.ues": "Number of UEs, K",
    "network.antennas": "Antennas per AP, N",
    "network.side_m": "Side of the area (m)",
    "frame.pilots": "Number of pilots",
    "frame.coherence": "Coherence block (symbols)",
    "access.pilots": "Pilot assignment",
    "uplink.theta": "Exponent θ of the uplink's powers",
    "uplink.max_power_mw": "Power limit of a UE (mW)",
    "downlink.max_power_mw": "Power limit of an AP (mW)",
    "radio.adc_bits": "Bits of the converters",
    "radio.doppler": "Doppler shift × symbol time",
    "radio.phase_error_deg": "Phase error of an AP (degree)",
    "radio.fronthaul_bits": "Fronthaul capacity of an AP (bit/symbol)",
    "targets.se": "Target SE (bit/s/Hz)",
    "targets.share": "Target, as a share of a UE's best SE",
}
_UNITS = {
    "m": "m",
    "mw": "mW",
    "w": "W",
    "db": "dB",
    "deg": "degree",
    "mhz": "MHz",
    "ghz": "GHz",
    "percent": "%",
}


def unit_of(key: str) -> str:
    """The unit that a config key's name ends in."""
    return "W/(Gbit/s)" if key.endswith("_per_gbps") else _UNITS.get(key.rpartition("_")[2], "1")


def measure_label(measure: Measure) -> str:
    name, unit = measure
    return name[0].upper() + name[1:] + ("" if unit == "1" else f" ({unit})")


def axis_label(metric: str) -> str:
    return measure_label(METRICS[metric])


def key_label(key: str) -> str:
    """A config key in words, with its unit."""
    words, unit = key.rpartition(".")[2].removesuffix("_per_gbps"), unit_of(key)
    words = words if unit == "1" else words.rpartition("_")[0]
    return _KEYS.get(key) or measure_label(Measure(words.replace("_", " ") or key, unit))


def describe(point: PointResults, sweep: bool = True) -> str:
    """The scenario, with its place in the sweep."""
    swept = [f"{key} = {value}" for key, value in point.swept.items()] if sweep else []
    return ", ".join([point.scenario, *swept])


def sizes(point: PointResults) -> str:
    keys = point.model.network
    return f"L = {keys.aps}, N = {keys.antennas}, K = {keys.ues}"


class Styles:
    """A scheme keeps its colour and marker in every chart of a study."""

    def __init__(self, points: list[PointResults]) -> None:
        self._order: dict[str, dict[str, int]] = {}
        self._link: dict[str, str] = {}
        for point in points:
            for entry in point.entries.values():
                order = self._order.setdefault(entry.link, {})
                order.setdefault(entry.name, len(order))
                self._link[entry.name] = entry.link

    def __call__(self, scheme: str, variant: int = 0) -> dict[str, Any]:
        """Variants, such as the values of γ, differ in dash and marker."""
        place = self._order[self._link[scheme]][scheme]
        return {
            "colour": COLOURS[place % len(COLOURS)],
            "marker": MARKERS[(place + variant + place // len(COLOURS)) % len(MARKERS)],
            "dash": DASHES[variant % len(DASHES)],
        }
