"""Placing a grid of panels below a legend, with each label measured only once.

Matplotlib's constrained layout gives the same picture, but measures everything twice, and the
axes' labels again at every drawing. That was a third of a figure's time.
"""

from typing import Any

import numpy as np
from matplotlib.transforms import ScaledTranslation

_PAD_IN = 0.042
#: Where the text leaves less room than this, it overlaps.
_SMALLEST_PANEL_IN = 0.3


def lay_out(figure: Any, rows: int, columns: int) -> None:
    """The panels get one size. All lengths here are in inches."""
    dpi, (width, height) = figure.dpi, figure.get_size_inches()
    overhang = np.zeros((rows * columns, 4))  # of the text: left, bottom, right, top
    for i, axes in enumerate(figure.axes):
        outer, inner = axes.get_tightbbox(for_layout_only=True).extents, axes.bbox.extents
        overhang[i] = (outer - inner) * (-1, -1, 1, 1) / dpi
        _pin_labels(axes)
    margins = np.maximum(overhang, 0).reshape(rows, columns, 4) + _PAD_IN
    left, right = margins[..., 0].max(axis=0), margins[..., 2].max(axis=0)
    below, above = margins[..., 1].max(axis=1), margins[..., 3].max(axis=1)
    legend = sum(each.get_window_extent().height / dpi + _PAD_IN for each in figure.legends)
    panel_width = max((width - left.sum() - right.sum()) / columns, _SMALLEST_PANEL_IN)
    panel_height = max((height - legend - below.sum() - above.sum()) / rows, _SMALLEST_PANEL_IN)
    for i, axes in enumerate(figure.axes):
        row, column = divmod(i, columns)
        x = left[: column + 1].sum() + right[:column].sum() + column * panel_width
        y = below[row:].sum() + above[row + 1 :].sum() + (rows - 1 - row) * panel_height
        axes.set_position([x / width, y / height, panel_width / width, panel_height / height])


def _pin_labels(axes: Any) -> None:
    """Keep them as far from the panel as measuring has just put them, which it did in pixels."""
    figure = axes.figure
    down = (axes.xaxis.label.get_position()[1] - axes.bbox.y0) / figure.dpi
    aside = (axes.yaxis.label.get_position()[0] - axes.bbox.x0) / figure.dpi
    lowered = axes.transAxes + ScaledTranslation(0, down, figure.dpi_scale_trans)
    moved_left = axes.transAxes + ScaledTranslation(aside, 0, figure.dpi_scale_trans)
    axes.xaxis.set_label_coords(0.5, 0, transform=lowered)
    axes.yaxis.set_label_coords(0, 0.5, transform=moved_left)
