"""What a run prints, other than its progress."""

import csv
import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cfpipe.core.errors import CfpipeError
from cfpipe.storage.store import Store

if TYPE_CHECKING:
    from cfpipe.driver.run import Run

Row = dict[str, str]
_MAX_WARNINGS, _MAX_SCENARIOS = 8, 3


def say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr, flush=True)


@contextmanager
def exit_on_error() -> Iterator[None]:
    try:
        yield
    except (CfpipeError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2)


def append(log: Path, text: str) -> None:
    with suppress(OSError), log.open("a", encoding="utf-8") as file:
        print(text, file=file)


def quieten_snakemake(workflow: Any, explained: Callable[[], bool]) -> None:
    """Its listing of jobs goes only to its log, as does its account of an `explained` failure."""

    def for_the_terminal(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Workflow has started"):
            return False
        if workflow.executor_plugin is None or workflow.dryrun:
            return "Assuming unrestricted" not in str(record.msg)
        if record.levelno >= logging.WARNING:
            return not explained()
        return str(record.msg).startswith("Nothing to be done")

    for handler in logging.getLogger("snakemake.logging").handlers:
        if handler.name == "DefaultStreamHandler" and not workflow.output_settings.verbose:
            handler.addFilter(for_the_terminal)


def warning_lines(warnings: list[str]) -> list[str]:
    more = [f"{len(warnings) - _MAX_WARNINGS} more are on the page"] * (
        len(warnings) > _MAX_WARNINGS
    )
    return [f"warning: {warning}" for warning in (*warnings[:_MAX_WARNINGS], *more)]


def warn(warnings: list[str]) -> None:
    if warnings:
        say(*warning_lines(warnings))


def _first_points(path: Path) -> dict[str, list[Row]]:
    """A table's rows for the first point of each scenario, with the first combiner."""
    found: dict[str, list[Row]] = {}
    if path.exists():
        with path.open(encoding="utf-8", newline="") as file:
            reader = csv.DictReader(file)
            names = list(reader.fieldnames or ())
            place = [*names[: names.index("link" if "link" in names else "scheme")], "combiner"]
            for row in reader:
                rows = found.setdefault(row["scenario"], [])
                if not rows or all(row[key] == rows[0][key] for key in place):
                    rows.append(row)
    return found


def _number(text: str) -> str:
    return (
        "-"
        if math.isnan(value := float(text))
        else f"{value:.2f}"
        if value >= 0.1
        else f"{value:.2g}"
    )


def _aligned(rows: Iterable[list[str]]) -> list[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def results_table(root: Path) -> list[str]:
    """Each scheme's mean SE and EE. A sparse one is at its budget's setting, or else its first."""
    summary, budget = _first_points(root / "summary.csv"), _first_points(root / "budget.csv")
    scenarios = list(summary)[:_MAX_SCENARIOS]
    names = dict.fromkeys(row["scheme"] for x in scenarios for row in summary[x])
    table = [["", *(text for x in scenarios for text in (x, "", summary[x][0]["combiner"]))]]
    table.append(["scheme", *["SE", "EE", "budget's setting" if budget else ""] * len(scenarios)])
    for name in names:
        cells = [name]
        for scenario in scenarios:
            rows = [row for row in summary[scenario] if row["scheme"] == name]
            chosen = next((row for row in budget.get(scenario, ()) if row["scheme"] == name), None)
            setting = "none fits" if chosen else ""
            if chosen and chosen["ee"] != "NaN":
                rows = [chosen]
                setting = f"lam={float(chosen['lam']):g} gamma={float(chosen['gamma']):g}"
            cells += [_number(rows[0]["se"]), _number(rows[0]["ee"]), setting] if rows else [""] * 3
        table.append(cells)
    note = "SE is in bit/s/Hz, and EE in Mbit/J."
    if rows := next(iter(budget.values()), []):
        note += f" The budget is {float(rows[0]['max_se_loss_percent']):g}% of the mean SE."
    return ["", *_aligned(table), note]


def show_results(run: "Run") -> None:
    root = run.root.as_posix()
    if run.is_current("summary_tables"):
        say(*results_table(Path(root)))
        shares = Store(Path(root) / "summary.zarr").whole("out_of_coverage")
        if (share := np.nanmax(shares, initial=0)) > 0:
            most = "Up to " * (shares.size > 1)
            say(f"{most}{share:.1%} of the UEs are out of coverage, and count with no SE.")
    page = run.is_current("report_page")
    say(f"The results are in {root}" + f"; open {root}/report.html" * page)
