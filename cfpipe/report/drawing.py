"""Drawing charts, as wide as a column of an IEEE journal, or as its page."""

import math
import re
import textwrap
import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.report.chart import DASHES, Chart, Panel, panel_letter
from cfpipe.report.summary_files import write_csv
from cfpipe.report.words import MATH

FORMATS = ("pdf", "png", "csv")
_COLUMN_IN, _PAGE_IN = 3.48, 7.13
_HATCHES = "", "///", "...", "xxx", "\\\\\\", "---"  # a bar's, in place of each of the dashes
_wrapped = partial(textwrap.fill, break_long_words=False, break_on_hyphens=False)
_one_at_a_time = threading.Lock()  # Matplotlib's settings are global


def save_chart(chart: Chart, folder: Path) -> None:
    """Write the chart as PDF and PNG, and its data as CSV."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from cfpipe.report.style import JournalFigure

    def new_figure(**options: Any) -> Any:
        # With one canvas for measuring and for the PNG, each text is measured once.
        return FigureCanvasAgg(JournalFigure(**options)).figure

    write_csv(folder / f"{chart.name}.csv", chart.table())
    with _one_at_a_time, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = draw_chart(chart, new_figure)
        figure.get_layout_engine().execute(figure)  # or each `savefig` would, in a draft
        figure.set_layout_engine(None)
        figure.savefig(folder / f"{chart.name}.png", pil_kwargs={"compress_level": 1})
        figure.savefig(folder / f"{chart.name}.pdf", metadata={"CreationDate": None})


def draw_chart(chart: Chart, new_figure: Callable[..., Any]) -> Any:
    import matplotlib.style

    from cfpipe.report.style import STYLE

    columns = min(chart.columns, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    width = chart.width_in or (_PAGE_IN if columns > 1 else _COLUMN_IN)
    # Matplotlib does not wrap a legend, so its columns follow from the labels' lengths in inches.
    labels = {series.label for panel in chart.panels for series in panel.series} - {""}
    entries = max(1, int(width / (0.62 + 0.062 * max(map(len, labels), default=0))))
    if sum(0.58 + 0.066 * len(label) for label in labels) < width:
        entries = max(len(labels), 1)
    legend_rows = math.ceil(len(labels) / entries)
    with matplotlib.style.context(["default", STYLE]):
        size = width, rows * chart.row_height_in + 0.19 * legend_rows
        figure = new_figure(figsize=size, dpi=200, layout="compressed")
        handles: dict[str, Any] = {}
        for i, panel in enumerate(chart.panels):
            axes = figure.add_subplot(rows, columns, i + 1)
            title = f"({panel_letter(i)}) {panel.title}" if len(chart.panels) > 1 else panel.title
            title = _wrapped(title, int(14.5 * width / columns))
            handles |= draw_panel(axes, replace(panel, title=title))
        if labels:
            place: dict[str, Any]
            owner, place = figure, {"loc": "outside upper center"}
            if len(chart.panels) == 1:  # it has its own, which a user may then move or replace
                lift = 1 + 0.2 * len(title.splitlines()) / (chart.row_height_in - 0.7)
                owner, place = axes, {"loc": "lower center", "bbox_to_anchor": (0.44, lift)}
            ncols = math.ceil(len(labels) / legend_rows)
            add_legend(owner, handles, ncols=ncols, borderaxespad=0.1, columnspacing=1.2, **place)
    return figure


def add_legend(owner: Any, handles: dict[str, Any], **options: Any) -> None:
    """The labels are set afterwards, since Matplotlib drops one that starts with an underscore."""
    handles = {label: handle for label, handle in handles.items() if label}
    legend = owner.legend(handles.values(), ["label"] * len(handles), **options)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        _write(text, label)


def _typeset(texts: list[str]) -> tuple[list[str], bool]:
    """Also whether they are mathematics. Users' words never pass for that, whatever their marks."""
    words = [part for text in texts for part in text.split(MATH)[::2]]
    is_math = len(words) > len(texts) and not re.search(
        r"[$\\]|[^ -\u03ff\u2212\n]", "".join(words)
    )
    return [x.replace(MATH, "$" * is_math).replace("\xa0", " ") for x in texts], is_math


def _write(text: Any, words: str) -> None:
    (words,), is_math = _typeset([words])
    text.set(text=words, parse_math=is_math)


def draw_panel(axes: Any, panel: Panel) -> dict[str, Any]:
    """Returns the artist of each label, for a legend."""
    from matplotlib import ticker

    if panel.title:
        _write(axes.set_title(""), panel.title)
    _write(axes.xaxis.label, panel.x_label)
    _write(axes.yaxis.label, panel.y_label)
    options = dict(panel.options)
    for name in "x", "y":
        axis = getattr(axes, f"{name}axis")
        if options.pop(f"{name}scale", "") != "log":
            axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
            continue
        values = np.concatenate([getattr(series, name) for series in panel.series])
        if not (positive := values[values > 0]).size:
            continue
        decades = math.log10(positive.max() / positive.min())
        if (values == 0).any():
            least = 10 ** math.floor(math.log10(positive.min()))
            getattr(axes, f"set_{name}scale")("symlog", linthresh=least, linscale=0.8)
        else:
            getattr(axes, f"set_{name}scale")("log")
            if 0 < decades < 0.9:  # too short for the round numbers of a decade
                axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
            elif decades < 2.5:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=8))
            if decades == 0:  # a single value gives the axis no range of its own
                axes.set(**{f"{name}lim": positive[0] * np.array([0.5, 2])})
        axis.set_minor_locator(ticker.NullLocator())
        if decades < 2.5 or f"{name}ticks" in options:  # else powers of ten
            axis.set_major_formatter("{x:g}")

    if panel.backdrop:
        mask, extent = panel.backdrop
        axes.imshow(mask, "Greys", extent=extent, origin="lower", vmax=4, interpolation="none")
    handles = {x.label: _series(axes, panel, place) for place, x in enumerate(panel.series)}
    if panel.ticks is not None:
        sideways = panel.series[0].kind == "stack"
        axis = axes.yaxis if sideways else axes.xaxis
        wrap = 40 if sideways else max(8, 44 // len(panel.ticks))
        ticks = [t if "\n" in t else _wrapped(t, wrap) for t in panel.ticks]
        ticks, is_math = _typeset(ticks)
        axis.set_ticks(range(len(ticks)), ticks, parse_math=is_math)
        axis.grid(False)
        if sideways:
            axes.set_ylim(len(panel.ticks) - 0.4, -0.6)
        elif len(panel.ticks) > 4 and max(map(len, panel.ticks)) > 11:
            axes.tick_params(axis="x", labelrotation=90)
    if "aspect" in options:
        axes.grid(False)
        axes.spines[:].set_visible(True)
    axes.set(**options)
    return handles


def _series(axes: Any, panel: Panel, place: int) -> Any:
    series = panel.series[place]
    x, y, colour, kind = series.x, series.y, series.colour, series.kind
    errors = None if series.y_bounds is None else np.nan_to_num(np.abs(series.y_bounds.T - y))
    if kind == "stack":
        return axes.barh(y, x, 0.7, sum(other.x for other in panel.series[:place]), color=colour)
    if kind == "bars":
        width = 0.8 / len(panel.series)
        return axes.bar(
            x - 0.4 + (place + 0.5) * width, y, 0.92 * width, color=colour, edgecolor="white",
            hatch=_HATCHES[DASHES.index(series.dash)],
            yerr=errors, ecolor="0.45", capsize=1.5, error_kw={"lw": 0.7},
        )  # fmt: skip
    if kind == "shaded":
        dots = axes.scatter(x, y, 9, series.shades, cmap="viridis", lw=0, zorder=1.5)
        bar = axes.inset_axes((1.03, 0.15, 0.035, 0.7))
        axes.figure.colorbar(dots, cax=bar, label="Total gain over the noise (dB)")
        return dots
    (line,) = axes.plot(x, y, color=colour, ls=series.dash, mew=0.8, label=series.label)
    if kind == "links":
        line.set(lw=0.45, alpha=0.55, zorder=1)
    elif kind == "cdf":
        line.set(marker=series.marker, mfc="white", markevery=(10 + 7 * place % 40, 40))
    elif kind != "level" or len(x) == 1:
        axes.errorbar(x, y, errors, fmt="none", ecolor=colour, elinewidth=0.5, alpha=0.6)
        line.set(marker=series.marker, mfc=colour if series.dash == "-" else "white", zorder=2.1)
        if kind == "dots":
            line.set(ls="", ms=4.5)
        elif len(x) > 40:
            line.set(marker="")
    return line
