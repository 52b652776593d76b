"""Drawing charts, as wide as a column of an IEEE journal, or as its page."""

import math
import textwrap
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array
from cfpipe.report.chart import Chart, Panel, Series, panel_letter
from cfpipe.report.layout import arrange
from cfpipe.report.tables import write_csv

FORMATS = ("pdf", "png", "csv")
_COLUMN_IN, _PAGE_IN = 3.5, 7.16
_STYLE: Any = {
    # Like the journals' Times. DejaVu, for other scripts, takes ten times as long to embed.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "text.parse_math": False,  # labels hold users' text
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
_one_at_a_time = threading.Lock()  # Matplotlib's settings are global


def save_chart(chart: Chart, folder: Path) -> None:
    """Write the chart as PDF and PNG, and its data as CSV."""
    import matplotlib.style

    write_csv(folder / f"{chart.name}.csv", chart.table())
    with _one_at_a_time, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _figure(chart)
        figure.savefig(folder / f"{chart.name}.png", pil_kwargs={"compress_level": 3})
        figure.savefig(folder / f"{chart.name}.pdf", metadata={"CreationDate": None})


def _figure(chart: Chart) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    columns = min(chart.columns, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    width = chart.width_in or (_PAGE_IN if columns > 1 else _COLUMN_IN)
    labels = {series.label for panel in chart.panels for series in panel.series} - {""}
    entries = max(1, int(width / (0.62 + 0.062 * max(map(len, labels), default=0))))
    if sum(0.58 + 0.066 * len(label) for label in labels) < width:
        entries = max(len(labels), 1)
    legend_rows = math.ceil(len(labels) / entries)
    legend_in = 0.19 * legend_rows + 0.06
    figure = Figure((width, rows * chart.row_height_in + legend_in), dpi=200)
    FigureCanvasAgg(figure)
    handles: dict[str, Any] = {}
    for i, panel in enumerate(chart.panels):
        axes = figure.add_axes((0, 0, 1 / columns, 1 / rows))
        title = f"({panel_letter(i)}) {panel.title}" if len(chart.panels) > 1 else panel.title
        axes.set_title(textwrap.fill(title, int(14.5 * width / columns)))
        handles = handles | draw_panel(axes, panel)
    handles.pop("", None)
    if handles:
        ncols = math.ceil(len(handles) / legend_rows)
        figure.legend(
            handles.values(),
            handles,
            loc="upper center",
            ncols=ncols,
            borderaxespad=0.1,
            columnspacing=1.4,
        )
    arrange(figure, columns, legend_in)
    return figure


def draw_panel(axes: Any, panel: Panel) -> dict[str, Any]:
    """Returns the artist of each label, for a legend."""
    from matplotlib import ticker

    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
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
            whole = (values % 1 == 0).all()
            fine: tuple[float, ...] = (1, 2, 3, 4, 6) if whole else (1, 1.5, 2, 3, 5, 7)
            subs = fine if decades < 0.9 else (1, 2, 5) if decades < 2.5 else (1,)
            if 0 < decades < 0.4:  # too short for the round numbers of a decade
                axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole))
            else:
                axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=8))
            if decades == 0:  # a single value gives the axis no range of its own
                options.setdefault(f"{name}lim", (positive[0] / 2, positive[0] * 2))
                axes.set(**{f"{name}lim": options[f"{name}lim"]})
        axis.set_minor_locator(ticker.NullLocator())
        axis.set_major_formatter(_power_of_ten if decades >= 2.5 else "{x:g}")

    if panel.backdrop:
        mask, extent = panel.backdrop
        axes.imshow(
            mask, "Greys", extent=extent, origin="lower", vmin=0, vmax=4, interpolation="none"
        )
    handles = {series.label: _series(axes, series, panel) for series in panel.series}
    if panel.ticks is not None:
        sideways = panel.series[0].kind in ("stack", "rows")
        axis = axes.yaxis if sideways else axes.xaxis
        wrap = 40 if sideways else max(8, 44 // len(panel.ticks))
        axis.set_ticks(
            range(len(panel.ticks)),
            [t if "\n" in t else textwrap.fill(t, wrap) for t in panel.ticks],
        )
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


def _power_of_ten(value: float, _: Any) -> str:
    """Plain decimals where they are short."""
    exponent = round(math.log10(value)) if value > 0 else 0
    if -4 <= exponent <= 4 or not math.isclose(value, 10.0**exponent):
        return f"{value:g}"
    return f"1e{exponent}".replace("-", "\N{MINUS SIGN}")


def _errors(values: Array, bounds: Array | None) -> Array | None:
    return None if bounds is None else np.nan_to_num(np.abs(bounds.T - values))


def _series(axes: Any, series: Series, panel: Panel) -> Any:
    x, y, colour = series.x, series.y, series.colour
    if series.kind in ("bars", "stack"):
        place = next(i for i, other in enumerate(panel.series) if other is series)
        if series.kind == "stack":
            left = sum((other.x for other in panel.series[:place]), np.zeros(len(x)))
            return axes.barh(y, series.x, 0.7, left=left, color=colour)
        width = 0.8 / len(panel.series)
        return axes.bar(
            x - 0.4 + (place + 0.5) * width, y, 0.92 * width, color=colour,
            yerr=_errors(y, series.y_bounds), ecolor="0.45", capsize=1.5, error_kw={"lw": 0.7},
        )  # fmt: skip
    if series.kind == "shaded":
        dots = axes.scatter(x, y, 9, series.shades, cmap="viridis", lw=0, zorder=1.5)
        bar = axes.inset_axes((1.03, 0.15, 0.035, 0.7))
        axes.figure.colorbar(dots, cax=bar, label="Total gain over the noise (dB)")
        return dots
    if series.kind == "links":
        return axes.plot(x, y, color=colour, lw=0.45, alpha=0.55, zorder=1)[0]
    if series.kind == "cdf":
        place = next(i for i, other in enumerate(panel.series) if other is series)
        return axes.plot(
            x, y, color=colour, ls=series.dash, marker=series.marker, mfc="white", mew=0.8,
            markevery=(10 + 7 * place % 40, 40), label=series.label,
        )[0]  # fmt: skip
    if series.kind == "level" and len(x) > 1:
        return axes.plot(x, y, color=colour, ls=series.dash, label=series.label)[0]
    if series.kind == "rows":
        axes.axvline(0, color="0.4", lw=0.6)
    drawn = axes.errorbar(
        x, y, _errors(y, series.y_bounds), _errors(x, series.x_bounds), color=colour,
        marker=series.marker if len(x) <= 40 or series.kind == "dots" else "",
        ls=series.dash if series.kind == "curve" else "", ms=4.5 if series.kind == "dots" else 3.5,
        mfc=colour if series.dash == "-" else "white", mew=0.8, elinewidth=0.5,
    )  # fmt: skip
    for bars in drawn[2]:
        bars.set_alpha(0.6)
    drawn[0].set_label(series.label)
    return drawn[0]
