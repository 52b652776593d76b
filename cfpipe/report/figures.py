"""Which figures a study gets. Their names follow from its config, before any result is there."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from cfpipe.core.registry import BUILT_IN, Kind
from cfpipe.report import method_charts, scheme_charts
from cfpipe.report.chart import Chart
from cfpipe.report.claims import L40, L160, paper_points
from cfpipe.report.comparison import Comparison
from cfpipe.report.frontier import deployed_entries, deployed_frontier, frontier
from cfpipe.report.methods import REFERENCE, Method, column, methods_of
from cfpipe.report.network_map import network_map, site_map
from cfpipe.report.results import PointResults
from cfpipe.report.styles import Styles

MAX_SCENARIOS = 12
#: The scenarios whose figures against λ are on the page.
_SCENARIOS_ON_THE_PAGE = 3
# Figure 7 leaves these out, as Figure 5 has shown them to be behind.
_ONLY_IN_FIGURE_5 = ("FPA", "H-FPA")

#: Makes a chart, given its name and the results.
Maker = Callable[[str, Comparison], Chart]
Named = Iterator[tuple[str, Maker]]


def by_scenario(points: Sequence[PointResults]) -> list[list[PointResults]]:
    """The points of each scenario that gets figures of its own. Its first point stands for it."""
    groups: dict[str, list[PointResults]] = {}
    for point in points:
        groups.setdefault(point.scenario, []).append(point)
    return [*groups.values()][:MAX_SCENARIOS]


def _of(point: PointResults, chart: Callable[..., Chart], *more: object) -> Maker:
    return lambda name, results: chart(name, point, results.summaries[point], *more)


def _uses_lam(point: PointResults, link: str) -> bool:
    return any("lam" in entry.axes for entry in point.on(link))


class Figures:
    """`makers` has the page's figures by name, its opening one first.

    `more` has those on request.
    """

    def __init__(self, points: list[PointResults]) -> None:
        self.points, self.styles, self.first = points, Styles(points), points[0]
        self.scenarios = by_scenario(points)
        listed = (x.entries[name].link for x in points for name in x.model.schemes or ())
        self.links = [link for link in dict.fromkeys(listed) if link in REFERENCE]
        paper = paper_points(points)
        whole = all(
            set(x.model.combiners) == {"L-MMSE", "MR"}
            and x.on("uplink")
            and scheme_charts.with_ee(x)
            for x in points
        )
        self.is_paper = len(paper) == len(points) == 2 and whole and not self.first.swept
        if self.is_paper:
            named = [*self._paper(paper[L40], paper[L160]), *self._of_point(paper[L40], 1)]
            self.makers, self.more = dict([("overview", self._opening()), *named]), {}
            return
        own = dict(self._per_scenario())
        opening = f"{self.first.scenario}_site" if self.first.model.network.scene else "overview"
        self.makers = {opening: own.get(opening) or self._opening(), **dict(self._comparing())}
        self.makers |= {name: own[name] for name in self._on_the_page() if name in own}
        own.setdefault("overview", self._opening())
        self.more = {name: maker for name, maker in own.items() if name not in self.makers}

    def _methods(
        self, link: str, ys: Sequence[str], key: str | None = None, scenario: str = "", **more: bool
    ) -> Maker:
        """Along a swept key, or as CDFs.

        The other keys have their last values, as in the answer.
        """
        held = {other: value for other, value in self.points[-1].swept.items() if other != key}

        def chosen(results: Comparison) -> list[Method]:
            own = [
                x
                for x in results.shown
                if x.entry.link == link and scenario in ("", x.point.scenario)
            ]
            return [x for x in own if x.point.swept.items() >= held.items()] or own

        if key is None and ys != ["se"]:
            return lambda name, results: method_charts.differences(
                name, results, chosen(results), ys
            )
        return lambda name, results: method_charts.chart(
            name, results, chosen(results), ys, key, **more
        )

    def _planned(self, link: str) -> bool:
        return any(entry.planned for point in self.points for entry in point.on(link))

    def _opening(self) -> Maker:
        """The figure of the study's own question, as one panel that can be read on a phone."""
        point, link = self.first, self.links[0]
        if point.swept:
            metric = "total_power_w" if self._planned(link) else "se"
            return self._methods(link, [metric], next(iter(point.swept)), first_only=True)
        if self._planned(link):
            return _of(point, network_map)
        link = "uplink" if self.is_paper else link
        of_one = len(self.scenarios) == 1 or self.is_paper or deployed_entries(point, link)
        if of_one and _uses_lam(point, link) and any(entry.has_ee for entry in point.on(link)):
            return _of(point, frontier, self.styles, link, point.model.combiners[0], True)
        return self._methods(link, ["se"], first_only=True)

    def _comparing(self) -> Named:
        own = [
            x
            for point in self.points
            for x in point.metrics
            if x not in BUILT_IN.kinds[Kind.METRIC]
        ]
        own = list(dict.fromkeys(own))
        for link in self.links:
            ys = (
                ["total_power_w", "active_aps", "se"]
                if self._planned(link)
                else ["se", "se_95_likely", "ee"]
            )
            for key in self.first.swept:
                yield f"sweep_{column(key)}_{link}", self._methods(link, [*ys, *own], key)
            yield f"{link}_cdf", self._methods(link, ["se"])
            methods = sum(len(methods_of(x[-1], x[-1].on(link))) for x in self.scenarios)
            if methods > 1 or own:
                ys = ["se", "se_95_likely", "min_se", "jain", "ee", "fronthaul_load", *own]
                yield f"{link}_differences", self._methods(link, ys)

    def _on_the_page(self) -> Iterator[str]:
        """Those of the scenarios' own figures that answer something in this study."""
        for point, *_ in self.scenarios[:_SCENARIOS_ON_THE_PAGE]:
            for link in (link for link in self.links if _uses_lam(point, link)):
                yield f"{point.scenario}_frontier_as_deployed"
                yield f"{point.scenario}_{link}"
                yield f"{point.scenario}_frontier_{link}_{point.model.combiners[0]}"
        yield from (f"{self.first.scenario}_{name}" for name in ("power", "map"))

    def _paper(self, multi: PointResults, single: PointResults) -> Named:
        downlink = [entry for entry in multi.on("downlink") if entry.name not in _ONLY_IN_FIGURE_5]
        lam, uplink, styles = scheme_charts.against_lam, multi.on("uplink"), self.styles

        def cdf(name: str, results: Comparison) -> Chart:
            methods = [x for x in results.shown if x.entry.link == "downlink" and not x.entry.axes]
            return method_charts.chart(name, results, methods)

        makers = {
            "uplink_lmmse": _of(multi, lam, styles, uplink, ["L-MMSE"], True),
            "uplink_mr": _of(multi, lam, styles, uplink, ["MR"], True),
            "uplink_single_antenna": _of(
                single, lam, styles, single.on("uplink"), ["L-MMSE", "MR"], False
            ),
            "downlink_cdf": cdf,
            "downlink_ee": self._downlink_ee([multi, single]),
            "downlink_sparse": _of(
                multi, lam, styles, downlink or multi.on("downlink"), ["L-MMSE"], False
            ),
        }
        for number, (name, maker) in enumerate(makers.items(), 2):
            yield f"fig{number}_{name}", partial(_numbered, number, maker)

    def _downlink_ee(self, points: list[PointResults]) -> Maker:
        return lambda name, results: scheme_charts.downlink_ee(
            name, [(point, results.summaries[point]) for point in points], self.styles
        )

    def _of_point(self, point: PointResults, combiners: int) -> Named:
        stem = point.scenario
        if any(deployed_entries(point, link) for link in REFERENCE):
            yield f"{stem}_frontier_as_deployed", _of(point, deployed_frontier)
        for link in (link for link in REFERENCE if any(x.has_ee for x in point.on(link))):
            for combiner in point.model.combiners[:combiners]:
                yield (
                    f"{stem}_frontier_{link}_{combiner}",
                    _of(point, frontier, self.styles, link, combiner),
                )
        if scheme_charts.with_power(point):
            yield f"{stem}_power", _of(point, scheme_charts.power_breakdown)
        yield f"{stem}_map", _of(point, network_map)
        if point.model.network.scene:
            yield f"{stem}_site", _of(point, site_map)

    def _per_scenario(self) -> Named:
        for points in self.scenarios:
            point = points[0]
            for link in REFERENCE:
                for key in point.swept if any(each.on(link) for each in points) else ():
                    maker = self._methods(link, scheme_charts.MAIN_METRICS, key, point.scenario)
                    yield f"{point.scenario}_sweep_{column(key)}_{link}", maker
                if entries := point.on(link):
                    more = self.styles, entries, list(point.model.combiners), True
                    yield f"{point.scenario}_{link}", _of(point, scheme_charts.against_lam, *more)
            yield from self._of_point(point, len(point.model.combiners))
        firsts = [points[0] for points in self.scenarios]
        if any(map(scheme_charts.with_ee, firsts)):
            yield "downlink_ee", self._downlink_ee(firsts)


def _numbered(number: int, maker: Maker, name: str, results: Comparison) -> Chart:
    chart = maker(name, results)
    return replace(chart, caption=f"Figure {number}. {chart.caption}")
