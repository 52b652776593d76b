"""The figures that a study gets unasked. Their names follow from its config, before any result.

All but the maps and the power are entries, as `report.figures` has them.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from toolz import take, unique

from cfpipe.config.keys import column
from cfpipe.report.chart import Chart
from cfpipe.report.charts import power_breakdown
from cfpipe.report.claims import L40, L160, paper_points
from cfpipe.report.comparison import Comparison
from cfpipe.report.entries import Maker, figure_of
from cfpipe.report.network_map import network_map, site_map
from cfpipe.report.results import PointResults
from cfpipe.study.references import REFERENCE

_MOST_SCENARIOS, _SCENARIOS_ON_THE_PAGE, _MOST_GAMMAS = 12, 3, 4
_MAIN = ["se", "ee", "aps_per_ue"]
#: A figure's name, its entry or the function that draws it, and whether the page has it.
Figure = tuple[str, Any, bool]


def _at(point: PointResults, *free: str) -> dict[str, Any]:
    """What chooses its place in the sweep, but for these keys."""
    return {column(key): [value] for key, value in point.swept.items() if key not in free}


def _comparing(comparison: Comparison, link: str) -> Iterator[Figure]:
    """All the scenarios. The keys of the sweep that a figure leaves out have their last values."""
    last = next(point for point in reversed(comparison.points) if point.on(link))
    chosen = {"link": link, "lam": "budget", "panels": "auto"}
    ys = comparison.main_metrics
    for keys in last.axes:
        entry = chosen | _at(last, *keys) | {"x": keys[0], "y": ys}
        yield f"sweep_{column(keys[0])}_{link}", entry, True
    yield f"{link}_cdf", chosen | _at(last) | {"y": "se"}, True
    own = (x for x in comparison.methods if x.entry.link == link and x.point.swept == last.swept)
    if any(comparison.baselines.of(method) not in (None, method) for method in own):
        entry = {"x": "scheme", "y": [f"{y}_difference" for y in ys], "panels": None}
        yield f"{link}_differences", chosen | _at(last) | entry, True


def _of_scenario(
    point: PointResults, link: str, shows_lam: bool, shows_frontier: bool
) -> Iterator[Figure]:
    """At its first point of the sweep."""
    stem, gammas, entries = point.scenario, point.grid_values["gamma"], point.on(link)
    has_lam = any("lam" in entry.axes for entry in entries)
    chosen = {"scenario": stem, "link": link}
    relative = REFERENCE[link] in point.entries
    ys = [*_MAIN, "se_lead"] if relative and len(point.model.combiners) == 1 else _MAIN
    if has_lam:
        entry = {"x": "lam", "y": ys, "panels": "combiner", "gamma": gammas[:_MOST_GAMMAS]}
        yield f"{stem}_{link}", chosen | _at(point) | entry, shows_lam
    parameters = [keys for keys in point.axes if keys[0].startswith("parameters.")][:1]
    ys = ["se", "se_95_likely", "se_change"] if relative else ["se", "se_95_likely"]
    frontier = chosen | _at(point, *sum(parameters, ())) | {"x": "ee", "y": ys, "gamma": gammas[0]}
    for combiner in point.model.combiners if has_lam or parameters else ():
        is_shown = shows_frontier and combiner == point.model.combiners[0]
        yield f"{stem}_frontier_{link}_{combiner}", frontier | {"combiner": combiner}, is_shown


def _deployed(point: PointResults, on_the_page: bool) -> Iterator[Figure]:
    """What the sparse schemes and the plans gain and lose, with the first combiner."""
    names = [
        entry.name
        for entry in point.entries.values()
        if entry.deployed and entry.has_ee and REFERENCE.get(entry.link) in point.entries
        if entry.sparse or entry.planned or entry.chooses_bits
    ]
    if names:
        entry = {"x": "ee_ratio", "y": ["se_change", "se_95_likely_change"], "panels": "link"}
        chosen = {key: values[0] for key, values in point.grid_values.items() if key != "lam"}
        chosen |= {"scenario": point.scenario, "scheme": names} | _at(point)
        yield f"{point.scenario}_frontier_as_deployed", entry | chosen, on_the_page


def _plain_downlink(point: PointResults) -> list[str]:
    return [entry.name for entry in point.on("downlink") if entry.has_ee and not entry.axes]


def is_the_papers(points: list[PointResults]) -> bool:
    """Whether the study has its two deployments, and what its figures show."""
    if points[0].swept or not len(points) == len(paper_points(points)) == 2:
        return False
    return all(
        set(x.model.combiners) == {"L-MMSE", "MR"} and x.on("uplink") and _plain_downlink(x)
        for x in points
    )


def _paper(points: list[PointResults]) -> list[Figure]:
    """Its Figures 2–7."""
    multi, single = (paper_points(points)[size] for size in (L40, L160))
    ys = [*_MAIN, "se_lead"] if set(REFERENCE.values()) <= set(multi.entries) else _MAIN
    against_lam: dict[str, Any] = {"x": "lam", "y": ys, "scenario": multi.scenario}
    uplink = against_lam | {"link": "uplink"}
    plain = [entry.name for entry in multi.on("downlink") if not entry.axes]
    # Figure 7 leaves out the two that Figure 5 has shown to be behind.
    ahead = [x.name for x in multi.on("downlink") if x.name not in ("FPA", "H-FPA")]
    entries = {
        "fig2_uplink_lmmse": uplink | {"combiner": "L-MMSE"},
        "fig3_uplink_mr": uplink | {"combiner": "MR"},
        "fig4_uplink_single_antenna": uplink
        | {"scenario": single.scenario, "y": _MAIN, "panels": "combiner"}
        | {"gamma": single.model.sparsity.gamma[0]},
        "fig5_downlink_cdf": {"y": "se", "scheme": plain, "panels": "auto"},
        "fig6_downlink_ee": {"y": "ee", "x": "combiner", "panels": "scenario"}
        | {"scheme": _plain_downlink(multi)},
        "fig7_downlink_sparse": against_lam
        | {"scheme": ahead or plain, "combiner": "L-MMSE", "gamma": multi.model.sparsity.gamma[0]},
    }
    return [(name, entry, True) for name, entry in entries.items()]


def _usual(comparison: Comparison) -> Iterator[Figure]:
    points, is_paper = comparison.points, comparison.is_the_papers
    links = [link for link in REFERENCE if any(point.on(link) for point in points)]
    comparing = [figure for link in links for figure in _comparing(comparison, link)]
    yield "overview", comparing[0][1] | {"y": comparison.metric}, True
    yield from _paper(points) if is_paper else comparing
    for i, point in enumerate(take(_MOST_SCENARIOS, unique(points, lambda x: x.scenario))):
        on_the_page = i < _SCENARIOS_ON_THE_PAGE and not is_paper
        stem = point.scenario
        yield from _deployed(point, on_the_page)
        for link in filter(point.on, REFERENCE):
            yield from _of_scenario(point, link, on_the_page, on_the_page or i == 0)
        if point.model.network.scene:
            yield f"{stem}_site", partial(site_map, point), i == 0
        if any(entry.has_ee for entry in point.entries.values()):
            yield f"{stem}_power", partial(power_breakdown, point), i == 0
        yield f"{stem}_map", partial(network_map, point), i == 0


def _drawn(comparison: Comparison, what: Any, name: str) -> Chart:
    return what(comparison, name) if callable(what) else figure_of(comparison, what)(name)


def usual_figures(comparison: Comparison) -> tuple[dict[str, Maker], dict[str, Maker]]:
    """Those of the page, with the opening one first, and then the others."""
    shown: dict[str, Maker] = {}
    others: dict[str, Maker] = {}
    for name, what, on_the_page in _usual(comparison):
        (shown if on_the_page else others)[name] = partial(_drawn, comparison, what)
    return shown, others
