"""What a run prints, other than its progress."""

import csv
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cfpipe.core.errors import CfpipeError
from cfpipe.pipeline.store import Store

if TYPE_CHECKING:
    from cfpipe.driver.run import Run

Row = dict[str, str]
_MAX_DOUBTS, _MAX_SCENARIOS = 8, 3


def say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr, flush=True)


@contextmanager
def exit_on_error() -> Iterator[None]:
    try:
        yield
    except (CfpipeError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2)


def warnings_of(doubts: list[str]) -> list[str]:
    more = [f"{len(doubts) - _MAX_DOUBTS} more are on the page"] * (len(doubts) > _MAX_DOUBTS)
    return [f"warning: {doubt}" for doubt in (*doubts[:_MAX_DOUBTS], *more)]


def warn(doubts: list[str]) -> None:
    if doubts:
        say(*warnings_of(doubts))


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


def show_results(run: "Run", root: str) -> None:
    if run.is_current(run.outputs["summary.zarr"]):
        say(*results_table(Path(root)))
        shares = Store(Path(root) / "summary.zarr").whole("out_of_coverage")
        if (share := np.nanmax(shares, initial=0)) > 0:
            most = "Up to " * (shares.size > 1)
            say(f"{most}{share:.1%} of the UEs are out of coverage, and count with no SE.")
    page = run.is_current(run.outputs["report.html"])
    say(f"The results are in {root}" + f"; open {root}/report.html" * page)
