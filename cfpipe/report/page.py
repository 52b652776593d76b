"""report.html: one page that needs no other file."""

import base64
import json
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import yaml

from cfpipe import __version__
from cfpipe.report import answer
from cfpipe.report.chart import Chart
from cfpipe.report.comparison import Comparison, number, signed
from cfpipe.report.methods import Method, varying
from cfpipe.report.results import Measure, PointResults
from cfpipe.report.scheme_charts import component_label
from cfpipe.report.styles import describe, sizes
from cfpipe.report.tables import budget_rows
from cfpipe.study.loading import Study

_LIBRARIES = ("numpy", "scipy", "numba", "distributed", "snakemake", "matplotlib")


_MAX_SECTIONS, _MAX_LEADING = 24, 8


def _section(comparison: Comparison, methods: list[Method]) -> dict[str, Any]:
    point, keys = methods[0].point, [*varying(methods, ["scheme", "combiner"]), "lam", "gamma"]
    summary = comparison.summaries[point]
    rows = [
        {
            "label": method.label(dict.fromkeys(["scheme", *keys])),
            "link": method.entry.link,
            "values": [comparison.value(method, metric) for metric in _columns(comparison)],
            "difference": "baseline"
            if comparison.baselines.of(method) == method
            else signed(comparison.difference(method, "se")),
            "power_w": summary[method.entry.name]["power_w"][method.place],
        }
        for method in methods
    ]
    return {
        "title": describe(point),
        "sizes": sizes(point),
        "model": point.model,
        "rows": rows,
        "components": [component_label(component) for component in point.components],
        "out_of_coverage": summary.out_of_coverage,
        "budget": list(budget_rows([(point, summary)])),
    }


def _columns(comparison: Comparison) -> dict[str, Measure]:
    left_out = "throughput_95_likely_mbps", "total_power_w"
    return {name: x for name, x in comparison.measures.items() if name not in left_out}


def write_page(
    path: Path,
    study: Study,
    comparison: Comparison,
    figures: list[tuple[Chart, Path]],
    claims: list[dict[str, Any]],
    work: dict[str, Any],
    warnings: Sequence[str],
) -> None:
    """Each figure comes with its PNG, and the first opens the page."""
    config, points = study.resolved_config(), comparison.points
    by_point: dict[PointResults, list[Method]] = {}
    for method in comparison.shown:
        by_point.setdefault(method.point, []).append(method)
    leading = answer.leading(comparison)
    leading = [x for x in leading if x.entry.link == leading[0].entry.link]
    if comparison.largest_lam:
        leading = [x for x in leading if x.point is points[0] and x.keys["combiner"] == "L-MMSE"]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = number
    pictures = ((chart, base64.b64encode(file.read_bytes()).decode()) for chart, file in figures)
    page = environment.get_template("page.html").stream(
        name=config["name"],
        points=len(points),
        networks=sum(point.model.setups for point in points),
        answer=answer.findings(comparison),
        notes=answer.notes(comparison),
        leading=[[*row[:3], row[4]] for row in comparison.table(leading[:_MAX_LEADING], leading)],
        methods=len(comparison.shown),
        baseline=comparison.baselines,
        setting=comparison.setting_note,
        columns=_columns(comparison),
        warnings=warnings,
        opening=next(pictures),
        sections=[_section(comparison, x) for x in list(by_point.values())[:_MAX_SECTIONS]],
        claims=[claim for claim in claims if claim["holds"] != "not run"],
        pictures=pictures,
        config=yaml.safe_dump(json.loads(json.dumps(config)), sort_keys=False, allow_unicode=True),
        work=work,
        versions={"cfpipe": __version__, "Python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
    )
    with path.open("w", encoding="utf-8") as file:
        file.writelines(page)
