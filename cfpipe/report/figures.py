"""Which figures a study gets. Their names follow from its config, before any result is there."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from cfpipe.report import scheme_charts
from cfpipe.report.chart import Chart
from cfpipe.report.claims import L40, L160, paper_points
from cfpipe.report.frontier import deployed_entries, deployed_frontier, frontier
from cfpipe.report.network_map import network_map, site_map
from cfpipe.report.results import PointResults
from cfpipe.report.styles import Styles
from cfpipe.report.summary import REFERENCE, Summary
from cfpipe.report.sweep_charts import against_key, line_along

MAX_SCENARIOS = 12
# Figure 7 leaves these out, as Figure 5 has shown them to be behind.
_ONLY_IN_FIGURE_5 = ("FPA", "H-FPA")

#: Makes a chart, given its name.
Maker = Callable[[str], Chart]
Named = Iterator[tuple[str, Maker]]


def by_scenario(points: Sequence[PointResults]) -> list[list[PointResults]]:
    """The points of each scenario that gets figures. Its first point stands for it."""
    groups: dict[str, list[PointResults]] = {}
    for point in points:
        groups.setdefault(point.scenario, []).append(point)
    return [*groups.values()][:MAX_SCENARIOS]


class Figures:
    """`makers` has each figure by name, the page's opening one first.

    The paper's study gets its figures by their numbers, and any other the same kinds.
    `summaries` need only be filled by the time that a maker is called.
    """

    def __init__(
        self, points: list[PointResults], summaries: Mapping[PointResults, Summary]
    ) -> None:
        self.summaries, self.styles = summaries, Styles(points)
        paper = paper_points(points)
        whole = all(
            set(x.model.combiners) == {"L-MMSE", "MR"}
            and x.on("uplink")
            and scheme_charts.with_ee(x)
            for x in points
        )
        if len(paper) == len(points) == 2 and whole and not points[0].swept:
            named = [*self._paper(paper[L40], paper[L160]), *self._overview(paper[L40], 1)]
        else:
            named = list(self._any(by_scenario(points)))
        self.makers: dict[str, Maker] = dict([self._opening(points[0]), *named])

    def _of(self, point: PointResults, chart: Callable[..., Chart], *more: object) -> Maker:
        return lambda name: chart(name, point, self.summaries[point], *more)

    def _across(
        self, points: list[PointResults], chart: Callable[..., Chart], *more: object
    ) -> Maker:
        return lambda name: chart(
            name, [(x, self.summaries[x]) for x in points], self.styles, *more
        )

    def _opening(self, point: PointResults) -> tuple[str, Maker]:
        """One panel, which can be read on a phone."""
        if point.model.network.scene:
            return f"{point.scenario}_site", self._of(point, site_map)
        for link in REFERENCE:
            if point.on(link) and not any(x.axes for x in point.entries.values()):
                return "overview", self._across([point], scheme_charts.se_cdf, link)
            if any(entry.has_ee for entry in point.on(link)):
                return "overview", self._of(
                    point, frontier, self.styles, link, point.model.combiners[0], True
                )
        return f"{point.scenario}_map", self._of(point, network_map)

    def _paper(self, multi: PointResults, single: PointResults) -> Named:
        downlink = [entry for entry in multi.on("downlink") if entry.name not in _ONLY_IN_FIGURE_5]
        lam, uplink = scheme_charts.against_lam, multi.on("uplink")
        makers = {
            "uplink_lmmse": self._of(multi, lam, self.styles, uplink, ["L-MMSE"], True),
            "uplink_mr": self._of(multi, lam, self.styles, uplink, ["MR"], True),
            "uplink_single_antenna": self._of(
                single, lam, self.styles, single.on("uplink"), ["L-MMSE", "MR"], False
            ),
            "downlink_cdf": self._across([multi, single], scheme_charts.se_cdf),
            "downlink_ee": self._across([multi, single], scheme_charts.downlink_ee),
            "downlink_sparse": self._of(
                multi, lam, self.styles, downlink or multi.on("downlink"), ["L-MMSE"], False
            ),
        }
        for number, (name, maker) in enumerate(makers.items(), 2):
            yield f"fig{number}_{name}", partial(_numbered, number, maker)

    def _overview(self, point: PointResults, combiners: int = 2) -> Named:
        stem = point.scenario
        if any(deployed_entries(point, link) for link in REFERENCE):
            yield f"{stem}_frontier_as_deployed", self._of(point, deployed_frontier)
        for link in REFERENCE:
            for combiner in point.model.combiners[:combiners] * any(
                x.has_ee for x in point.on(link)
            ):
                yield (
                    f"{stem}_frontier_{link}_{combiner}",
                    self._of(point, frontier, self.styles, link, combiner),
                )
        if scheme_charts.with_power(point):
            yield f"{stem}_power", self._of(point, scheme_charts.power_breakdown)
        yield f"{stem}_map", self._of(point, network_map)
        if point.model.network.scene:
            yield f"{stem}_site", self._of(point, site_map)

    def _any(self, scenarios: list[list[PointResults]]) -> Named:
        firsts = [points[0] for points in scenarios]
        for points in scenarios:
            point = points[0]
            for link in REFERENCE:
                for key in point.swept:
                    if any(each.on(link) for each in line_along(points, key)):
                        name = f"{point.scenario}_sweep_{key.replace('.', '_')}_{link}"
                        yield name, self._across(line_along(points, key), against_key, key, link)
                if entries := point.on(link):
                    more = self.styles, entries, list(point.model.combiners), True
                    yield (
                        f"{point.scenario}_{link}",
                        self._of(point, scheme_charts.against_lam, *more),
                    )
        for link in REFERENCE:
            if any(scheme_charts.without_grid(point, link) for point in firsts):
                yield f"{link}_cdf", self._across(firsts, scheme_charts.se_cdf, link)
        if any(map(scheme_charts.with_ee, firsts)):
            yield "downlink_ee", self._across(firsts, scheme_charts.downlink_ee)
        for point in firsts:
            yield from self._overview(point, len(point.model.combiners))


def _numbered(number: int, maker: Maker, name: str) -> Chart:
    chart = maker(name)
    return replace(chart, caption=f"Figure {number}. {chart.caption}")
