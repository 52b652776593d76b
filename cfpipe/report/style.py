"""The style of a journal's figure. Importing this imports Matplotlib, which takes long."""

from typing import Any

import matplotlib
from matplotlib.figure import Figure

#: Matplotlib reads these when a figure is saved. Journals refuse its usual Type 3 fonts.
_EMBEDDED: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
STYLE: Any = {
    # Like the journals' Times. DejaVu, for other scripts, takes ten times as long to embed.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": "-5, 8",  # so that a map's UTM coordinates stay in whole metres
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}


class JournalFigure(Figure):
    """It embeds its fonts whenever it is saved, and leaves the user's own settings alone."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A `PdfPages` writes its fonts only when it is closed, and so under the user's settings.
        with matplotlib.rc_context({} if hasattr(fname, "infodict") else _EMBEDDED):
            super().savefig(fname, **options)
