"""Labels and line styles that all charts share."""

from typing import Any

from cfpipe.report.chart import COLOURS, DASHES, MARKERS
from cfpipe.report.results import PointResults
from cfpipe.report.summary import METRICS


def axis_label(metric: str) -> str:
    name, unit = METRICS[metric]
    return name[0].upper() + name[1:] + ("" if unit == "1" else f" ({unit})")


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
