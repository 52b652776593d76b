"""Which figures a study gets."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from cfpipe.report import scheme_charts
from cfpipe.report.chart import Chart
from cfpipe.report.claims import L40, L160, paper_points
from cfpipe.report.frontier import frontier
from cfpipe.report.network_map import network_map
from cfpipe.report.results import PointResults
from cfpipe.report.styles import Styles
from cfpipe.report.summary import Summary
from cfpipe.report.sweep_charts import against_key
from cfpipe.report.tables import Summarised

MAX_SCENARIOS = 12
# Figure 7 leaves these out, as Figure 5 has shown them to be behind.
_ONLY_IN_FIGURE_5 = ("FPA", "H-FPA")


def by_scenario(points: Summarised) -> Sequence[Summarised]:
    """The points of each scenario that gets figures. Its first point stands for it."""
    groups: dict[str, list[tuple[PointResults, Summary]]] = {}
    for point, summary in points:
        groups.setdefault(point.scenario, []).append((point, summary))
    return [*groups.values()][:MAX_SCENARIOS]


def study_charts(points: Summarised) -> list[Chart]:
    """The paper's study gets its figures by their numbers, and any other the same kinds."""
    results = [point for point, _ in points]
    styles, paper = Styles(results), paper_points(results)
    summaries = {id(point): summary for point, summary in points}
    whole = all(
        len(point.model.combiners) == 2 and point.on("uplink") and point.on("downlink")
        for point in results
    )
    if len(paper) == len(points) == 2 and whole and not results[0].swept:
        ordered = [(paper[size], summaries[id(paper[size])]) for size in (L40, L160)]
        charts = [*_paper_figures(ordered, styles), *_overview(*ordered[0], styles, 1)]
    else:
        charts = list(_any_figures(by_scenario(points), styles))
    return [chart for chart in charts if chart.panels]


def _paper_figures(points: Summarised, styles: Styles) -> Iterator[Chart]:
    multi, single = points
    uplink = multi[0].on("uplink")
    downlink = [entry for entry in multi[0].on("downlink") if entry.name not in _ONLY_IN_FIGURE_5]
    lam = scheme_charts.against_lam
    charts = [
        lam("uplink_lmmse", *multi, styles, uplink, ["L-MMSE"], True),
        lam("uplink_mr", *multi, styles, uplink, ["MR"], True),
        lam(
            "uplink_single_antenna",
            *single,
            styles,
            single[0].on("uplink"),
            ["L-MMSE", "MR"],
            False,
        ),
        scheme_charts.downlink_cdf("downlink_cdf", points, styles),
        scheme_charts.downlink_ee("downlink_ee", points, styles),
        lam(
            "downlink_sparse",
            *multi,
            styles,
            downlink or multi[0].on("downlink"),
            ["L-MMSE"],
            False,
        ),
    ]
    for number, chart in enumerate(charts, 2):
        caption = f"Figure {number}. {chart.caption}"
        yield replace(chart, name=f"fig{number}_{chart.name}", caption=caption)


def _overview(
    point: PointResults, summary: Summary, styles: Styles, combiners: int = 2
) -> Iterator[Chart]:
    stem = point.scenario
    for link in "uplink", "downlink":
        for combiner in point.model.combiners[:combiners]:
            name = f"{stem}_frontier_{link}_{combiner}"
            yield frontier(name, point, summary, styles, link, combiner)
    yield scheme_charts.power_breakdown(f"{stem}_power", point, summary)
    yield network_map(f"{stem}_map", point)


def _any_figures(scenarios: Sequence[Summarised], styles: Styles) -> Iterator[Chart]:
    firsts = [points[0] for points in scenarios]
    for points in scenarios:
        point, summary = points[0]
        for link in "uplink", "downlink":
            for key in point.swept:
                name = f"{point.scenario}_sweep_{key.replace('.', '_')}_{link}"
                yield against_key(name, points, styles, key, link)
            if entries := point.on(link):
                yield scheme_charts.against_lam(
                    f"{point.scenario}_{link}", point, summary, styles, entries,
                    list(point.model.combiners), every_gamma=True,
                )  # fmt: skip
    yield scheme_charts.downlink_cdf("downlink_cdf", firsts, styles)
    yield scheme_charts.downlink_ee("downlink_ee", firsts, styles)
    for point, summary in firsts:
        yield from _overview(point, summary, styles)
