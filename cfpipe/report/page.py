"""report.html: one page that needs no other file."""

import platform
from base64 import b64encode
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import yaml
from toolz import unique

from cfpipe import __version__
from cfpipe.report import answer, tables
from cfpipe.report.assemble import Report
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import values_of
from cfpipe.report.tables import Table
from cfpipe.report.words import number
from cfpipe.study.references import REFERENCE

_LIBRARIES = ("numpy", "scipy", "numba", "distributed", "snakemake", "matplotlib")


def _of_link(comparison: Comparison, link: str) -> tuple[Table, Table]:
    """The main table, and every metric at the last point."""
    words = comparison.words
    metrics = list(unique([comparison.metric, *comparison.measures]))
    every = tables.by_metrics(comparison, words, comparison.at_the_last_point(link), metrics)
    return tables.overview(comparison, words, [link]), every


@cache
def page_template() -> jinja2.Template:
    return jinja2.Template(
        Path(__file__).with_suffix(".html").read_text(encoding="utf-8"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )


def write_page(
    path: Path,
    report: Report,
    pictures: Mapping[str, Path],
    work: dict[str, Any],
) -> None:
    """`pictures` has each figure's PNG, and `work` what each stage of this run did."""
    comparison = report.comparison
    figures = ((report.chart(x), b64encode(pictures[x].read_bytes())) for x in report.figures)
    last_points = filter(None, map(comparison.at_the_last_point, REFERENCE))
    page = page_template().stream(
        name=report.study.name,
        comparison=comparison,
        models=[point.model for point in comparison.points],
        answer=[answer.headline(comparison, methods) for methods in last_points],
        notes=answer.notes(comparison),
        warnings=report.warnings,
        opening=next(figures),
        links={link: _of_link(comparison, link) for link in values_of(comparison.shown, "link")},
        own_tables={name: table(comparison.words) for name, table in report.own_tables.items()},
        claims=[claim for claim in report.claims if claim["holds"] != "not run"],
        pictures=figures,
        config=yaml.safe_dump(report.config, sort_keys=False, allow_unicode=True),
        work=work,
        number=number,
        versions={"cfpipe": __version__, "Python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
    )
    page.dump(str(path), encoding="utf-8")
