"""A figure as data. The same description is drawn, and saved as CSV."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from cfpipe.core.arrays import Array

# Okabe and Ito's colour-blind-safe palette without its pale yellow, then three of Paul Tol's.
COLOURS = (
    "#000000", "#E69F00", "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#56B4E9",
    "#882255", "#999933", "#332288",
)  # fmt: skip
MARKERS = "osD^vPX<>*"
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1.2, 1, 1.2, 1, 1.2)))

Kind = Literal["curve", "level", "cdf", "dots", "bars", "stack", "links", "shaded"]


@dataclass(frozen=True)
class Series:
    """Points, with the bounds of their 95% intervals as (point, 2).

    curve: markers, a line and error bars.   level: a plain line.   dots: markers alone.
    bars: grouped at each x.   stack: horizontal bars, end to end.   links: segments split by NaN.
    cdf: a line with a few markers.
    shaded: dots in the colours of their `shades`.
    """

    label: str
    x: Array
    y: Array
    kind: Kind = "curve"
    colour: str = COLOURS[0]
    marker: str = "o"
    dash: Any = "-"
    y_bounds: Array | None = None
    shades: Array | None = None


@dataclass
class Panel:
    """`ticks` labels the positions 0, 1, … of an axis of categories. `options` go to the axes.

    `backdrop` is a mask, (y, x), with its extent, to draw in grey beneath.
    """

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    ticks: Sequence[str] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    backdrop: tuple[Array, tuple[float, ...]] | None = None


@dataclass(frozen=True)
class Chart:
    """`name` is that of its files."""

    name: str
    caption: str
    panels: list[Panel]
    columns: int = 3
    row_height_in: float = 2.3
    width_in: float | None = None

    def table(self) -> list[dict[str, float]]:
        """One column for each coordinate of each series, named so that MATLAB accepts it."""
        columns: dict[str, Array] = {}
        for i, panel in enumerate(self.panels):
            for series in panel.series:
                label = series.label.replace("γ", "gamma").replace("λ", "lam")
                stem = "_".join(re.findall("[A-Za-z0-9]+", f"{panel_letter(i)} {label}"))
                while f"{stem}_x" in columns:
                    stem += "_"
                columns |= {f"{stem}_x": series.x, f"{stem}_y": series.y}
                if series.shades is not None:
                    columns[f"{stem}_value"] = series.shades
                if series.y_bounds is not None:
                    columns[f"{stem}_y_low"], columns[f"{stem}_y_high"] = series.y_bounds.T
        rows = itertools.zip_longest(*columns.values(), fillvalue=math.nan)
        return [dict(zip(columns, map(float, row), strict=True)) for row in rows]


def panel_letter(index: int) -> str:
    return chr(ord("a") + index % 26) * (1 + index // 26)
