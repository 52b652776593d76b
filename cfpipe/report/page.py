"""report.html: one page that needs no other file."""

import base64
import json
import math
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import yaml

from cfpipe import __version__
from cfpipe.metrics.power_model import COMPONENTS
from cfpipe.report.chart import Chart
from cfpipe.report.figures import by_scenario
from cfpipe.report.results import PointResults
from cfpipe.report.scheme_charts import component_label
from cfpipe.report.styles import describe, sizes
from cfpipe.report.summary import Summary
from cfpipe.report.tables import Summarised, budget_rows

_LIBRARIES = ("numpy", "scipy", "numba", "distributed", "snakemake", "matplotlib")


def _number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "–"
    text = f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:#.{digits}g}"
    return text.replace("-", "−", text.startswith("-"))


def _section(point: PointResults, summary: Summary) -> dict[str, Any]:
    keys = point.model.sparsity
    rows = [
        {
            "scheme": entry.name,
            "link": entry.link,
            "combiner": combiner,
            **{metric: values[c, -1, 0] for metric, values in summary[entry.name].items()},
        }
        for c, combiner in enumerate(point.model.combiners)
        for entry in point.entries.values()
    ]
    return {
        "title": describe(point),
        "sizes": sizes(point),
        "model": point.model,
        "setting": f"λ = {keys.lam[-1]:g} and γ = {keys.gamma[0]:g}",
        "rows": rows,
        "budget": list(budget_rows([(point, summary)])),
    }


def write_page(
    folder: Path,
    points: Summarised,
    charts: list[Chart],
    claims: list[dict[str, Any]],
    config: dict[str, Any],
    work: dict[str, Any],
) -> None:
    """From the figures in `folder`. `work` has what each stage of this run did."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = _number
    pictures = (
        (chart, base64.b64encode((folder / "figures" / f"{chart.name}.png").read_bytes()).decode())
        for chart in charts
    )
    page = environment.get_template("page.html").stream(
        name=config["name"],
        points=len(points),
        networks=sum(point.model.setups for point, _ in points),
        sections=[_section(*scenario[0]) for scenario in by_scenario(points)],
        components=[component_label(component) for component in COMPONENTS],
        claims=[claim for claim in claims if claim["holds"] != "not run"],
        pictures=pictures,
        config=yaml.safe_dump(json.loads(json.dumps(config)), sort_keys=False, allow_unicode=True),
        work=work,
        versions={"cfpipe": __version__, "Python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
    )
    with (folder / "report.html").open("w", encoding="utf-8") as file:
        file.writelines(page)
