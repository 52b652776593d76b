"""Placing a figure's panels from the sizes of their texts.

Matplotlib's own layout measures every tick of every panel several times, which took a quarter of a
figure's time.
"""

from typing import Any

import numpy as np

_LINE_IN, _GAP_IN, _TICK_IN = 0.15, 0.08, 0.1
_COLOUR_BAR_IN = 0.62


def _tick_sizes(axis: Any, renderer: Any) -> tuple[float, float]:
    """The greatest width and height of an axis's tick labels, in inches."""
    low, high = sorted(axis.get_view_interval())
    places = axis.get_majorticklocs()
    labels = axis.get_major_formatter().format_ticks(places)
    shown = [text for place, text in zip(places, labels, strict=True) if low <= place <= high]
    first = axis.majorTicks[0].label1
    lines = sorted((line for text in shown for line in text.split("\n")), key=len)[-3:]
    widths = [
        renderer.get_text_width_height_descent(x, first.get_fontproperties(), False)[0]
        for x in lines
    ]
    width = max(widths, default=0) / renderer.dpi
    height = 0.13 * (1 + max((text.count("\n") for text in shown), default=0))
    return (height, width) if first.get_rotation() == 90 else (width, height)


def arrange(figure: Any, columns: int, legend_in: float) -> None:
    """In rows below the legend. The panels have one size, and line up in columns."""
    panels, renderer = figure.axes, figure.canvas.get_renderer()
    rows, (width, height) = -(-len(panels) // columns), figure.get_size_inches()
    ticks = [
        (_tick_sizes(axes.xaxis, renderer), _tick_sizes(axes.yaxis, renderer)) for axes in panels
    ]
    left, right, top, bottom = np.zeros(columns), np.zeros(columns), np.zeros(rows), np.zeros(rows)
    for i, (axes, (x, y)) in enumerate(zip(panels, ticks, strict=True)):
        row, column = divmod(i, columns)
        left[column] = max(
            left[column], y[0] + _TICK_IN + _GAP_IN + _LINE_IN * bool(axes.get_ylabel())
        )
        right[column] = max(
            right[column], min(x[0] / 2, 0.2), _COLOUR_BAR_IN * bool(axes.child_axes)
        )
        top[row] = max(top[row], _LINE_IN * (1 + axes.get_title("left").count("\n")) + _GAP_IN)
        bottom[row] = max(bottom[row], x[1] + _TICK_IN + _LINE_IN + _GAP_IN)
    across = max((width - left.sum() - right.sum()) / columns, 0.3)
    down = max((height - legend_in - top.sum() - bottom.sum()) / rows, 0.3)
    for i, (axes, (x, y)) in enumerate(zip(panels, ticks, strict=True)):
        row, column = divmod(i, columns)
        start = left[: column + 1].sum() + right[:column].sum() + column * across
        foot = height - legend_in - top[: row + 1].sum() - bottom[:row].sum() - (row + 1) * down
        own = (min(across, down),) * 2 if axes.get_aspect() == 1 else (across, down)
        start, foot = start + (across - own[0]) / 2, foot + down - own[1]
        axes.set_position((start / width, foot / height, own[0] / width, own[1] / height))
        axes.xaxis.set_label_coords(0.5, -(x[1] + _TICK_IN + 0.02) / own[1])
        axes.yaxis.set_label_coords(-(y[0] + _TICK_IN + 0.04) / own[0], 0.5)
