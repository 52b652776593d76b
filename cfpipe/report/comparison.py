"""The methods of a study side by side: the table, and its form for LaTeX."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.report.methods import Baselines, Method, methods_of, varying
from cfpipe.report.results import Measure, PointResults
from cfpipe.report.summary import Summary, measures, paired, within_budget

_MISSING = np.full(3, np.nan)
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "λ": r"$\lambda$",
    "γ": r"$\gamma$", "−": "$-$", "±": r"$\pm$", "–": "--",
}  # fmt: skip


@dataclass(frozen=True)
class Comparison:
    """With `largest_lam`, a sparse scheme is shown there, as the paper shows it."""

    summaries: Mapping[PointResults, Summary]
    baselines: Baselines
    largest_lam: bool = False

    @cached_property
    def points(self) -> list[PointResults]:
        return list(self.summaries)

    @cached_property
    def measures(self) -> dict[str, Measure]:
        return measures(self.points)

    @cached_property
    def methods(self) -> list[Method]:
        return [method for point in self.points for method in methods_of(point)]

    def value(self, method: Method, metric: str) -> Floats:
        """With its bounds."""
        found = self.summaries[method.point][method.entry.name]
        return found[metric][method.place] if metric in found else _MISSING

    def difference(self, method: Method, metric: str) -> Floats:
        """From its baseline, with its bounds."""
        found = self.summaries[method.point].differences[method.entry.name]
        return found[metric][method.place] if metric in found else _MISSING

    @cached_property
    def shown(self) -> list[Method]:
        """One setting of each scheme and combiner: the budget's, or else the least λ and γ."""
        methods = []
        for point, summary in self.summaries.items():
            chosen = {(x.scheme, x.combiner): x.place for x in within_budget(point, summary)}
            for entry in point.entries.values():
                combiners, lams, _ = point.distinct(entry.name)
                for c in range(combiners):
                    place = chosen.get((entry.name, point.model.combiners[c])) or (c, 0, 0)
                    methods.append(
                        Method(point, entry, (c, lams - 1, 0) if self.largest_lam else place)
                    )
        return methods

    @property
    def setting_note(self) -> str:
        """Which λ and γ the `shown` methods have."""
        if not any(method.entry.axes for method in self.shown):
            return ""
        if self.largest_lam:
            return "Sparse schemes are at the largest λ and the least γ."
        percent = self.points[0].model.sparsity.max_se_loss_percent
        return (
            f"Sparse schemes are at the λ and γ with the best EE within {percent:g}% of the "
            "reference's mean SE, or else at the least."
        )

    def rows(self) -> Iterator[dict[str, Any]]:
        """Those of comparison.csv."""
        names = (
            "value",
            "ci_low",
            "ci_high",
            "difference",
            "difference_ci_low",
            "difference_ci_high",
        )
        for method in self.methods:
            base = self.baselines.of(method)
            keys = method.keys | {x: math.nan for x in ("lam", "gamma") if method.keys[x] is None}
            about = {
                "paired": base is not None and paired(method.point, base.point),
                "baseline": base and base.label(["scenario", "scheme", "combiner"]),
            }
            for metric in measures([method.point]):
                numbers = (
                    *self.value(method, metric).tolist(),
                    *self.difference(method, metric).tolist(),
                )
                yield keys | {"metric": metric} | dict(zip(names, numbers, strict=True)) | about

    def table(self, methods: Sequence[Method], among: Sequence[Method] = ()) -> list[list[str]]:
        """A header, and the main numbers of each of these methods, as text.

        Their labels tell them apart `among` these, or else among all that are shown.
        """
        keys = [key for key in varying(among or self.shown) if key not in ("link", "lam", "gamma")]
        rows = [["Method", "Mean SE", "Difference", "95%-likely SE", "EE"]]
        for method in methods:
            base = self.baselines.of(method)
            rows.append(
                [
                    method.label([*(keys or ["scheme"]), "lam", "gamma"]),
                    number(self.value(method, "se")[0]),
                    "baseline" if base == method else signed(self.difference(method, "se")),
                    *(number(self.value(method, metric)[0]) for metric in ("se_95_likely", "ee")),
                ]
            )
        return rows

    def latex(self) -> str:
        """A booktabs table of the `shown` methods, with a block for each link."""
        lines = [
            "% Needs the package booktabs. SE is in bit/s/Hz, and EE in Mbit/J. The difference is",
            "% that of the mean SE from the baseline's, with its 95% confidence interval.",
            r"\begin{tabular}{lrrrr}",
            r"\toprule",
            _latex_row(self.table([])[0]),
        ]
        for link in dict.fromkeys(method.entry.link for method in self.shown):
            lines += [r"\midrule", rf"\multicolumn{{5}}{{l}}{{\emph{{{link.capitalize()}}}}} \\"]
            lines += map(
                _latex_row, self.table([x for x in self.shown if x.entry.link == link])[1:]
            )
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _latex_row(cells: list[str]) -> str:
    def escaped(text: str) -> str:
        special = "[" + re.escape("".join(_LATEX) + "&%$#_{}") + "]"
        return re.sub(special, lambda found: _LATEX.get(found[0], "\\" + found[0]), text)

    return " & ".join(f"{{{escaped(cell)}}}" for cell in cells) + r" \\"


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "–"
    text = f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:#.{digits}g}"
    return text.replace("-", "−", text.startswith("-"))


def signed(bounded: Floats) -> str:
    """A difference ± the half-width of its interval, to the second digit of that."""
    value, reach = float(bounded[0]), float(bounded[2] - bounded[1]) / 2
    if not reach > 1e-12:
        return ("+" if value > 1e-12 else "") + number(round(value, 12), 2)
    digits = min(max(1 - math.floor(math.log10(reach)), 0), 5)
    return f"{value:+.{digits}f} ± {reach:.{digits}f}".replace("-", "−")
