"""report.html: one page that needs no other file."""

import base64
import json
import math
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import yaml

from cfpipe import __version__
from cfpipe.metrics.power_model import COMPONENTS
from cfpipe.report.chart import Chart
from cfpipe.report.figures import by_scenario
from cfpipe.report.results import PointResults
from cfpipe.report.scheme_charts import component_label
from cfpipe.report.styles import describe, sizes
from cfpipe.report.summary import REFERENCE, Summary, best_choice, se_difference
from cfpipe.report.tables import Summarised, budget_rows
from cfpipe.study.loading import Study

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
            "difference": se_difference(point, entry, combiner, -1, 0),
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
        "out_of_coverage": summary.out_of_coverage,
        "budget": list(budget_rows([(point, summary)])),
    }


def _answer(point: PointResults, summary: Summary) -> list[dict[str, Any]]:
    """For each link, the best EE within the budget, or failing that the best SE."""
    found = []
    for link in (link for link in REFERENCE if point.on(link)):
        cell: tuple[Any, ...]
        if choice := best_choice(point, summary, link):
            name, cell = choice.scheme, choice.cell or ()
        else:
            means = {entry.name: summary[entry.name]["se"][..., 0] for entry in point.on(link)}
            name = max(means, key=lambda name: means[name].max())
            cell = tuple(np.unravel_index(means[name].argmax(), point.grid))
        entry = point.entries[name]
        at = zip("λγ", ("lam", "gamma"), cell[1:], strict=True)
        setting = [
            f"{x} = {getattr(point.model.sparsity, axis)[i]:g}"
            for x, axis, i in at
            if axis in entry.axes
        ]
        found.append(
            {
                "link": link,
                "entry": entry,
                "choice": choice,
                "setting": ", ".join([point.model.combiners[cell[0]], *setting]),
            }
            | {metric: summary[name][metric][cell][0] for metric in ("se", "ee")}
        )
    return found


def write_page(
    path: Path,
    study: Study,
    points: Summarised,
    figures: list[tuple[Chart, Path]],
    claims: list[dict[str, Any]],
    work: dict[str, Any],
) -> None:
    """Each figure comes with its PNG, and the first opens the page."""
    config, summaries = study.resolved_config(), dict(points)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = _number
    pictures = ((chart, base64.b64encode(file.read_bytes()).decode()) for chart, file in figures)
    page = environment.get_template("page.html").stream(
        name=config["name"],
        points=len(points),
        networks=sum(point.model.setups for point, _ in points),
        answer=_answer(*points[0]),
        warnings=study.warnings,
        opening=next(pictures),
        sections=[_section(x[0], summaries[x[0]]) for x in by_scenario(list(summaries))],
        components=[component_label(component) for component in COMPONENTS],
        claims=[claim for claim in claims if claim["holds"] != "not run"],
        pictures=pictures,
        config=yaml.safe_dump(json.loads(json.dumps(config)), sort_keys=False, allow_unicode=True),
        work=work,
        versions={"cfpipe": __version__, "Python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
    )
    with path.open("w", encoding="utf-8") as file:
        file.writelines(page)
