"""Tables of methods, for the page, the terminal and LaTeX alike."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from toolz import groupby, partition_all

from cfpipe.core.arrays import Floats
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import GRID_KEYS, Method, distinct, moving_with, varying
from cfpipe.report.results import LINKS
from cfpipe.report.words import MATH, Words, decimals, fixed

_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {'"': "''", "–": "--", "—": "---", "−": "$-$"}
_LATEX["…"] = r"\dots{}"
_MARKS = "backslash asciitilde asciicircum less greater bar asciigrave"
for _mark, _name in zip("\\~^<>|`", _MARKS.split(), strict=True):
    _LATEX[_mark] = f"\\text{_name}{{}}"
_SYMBOLS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma"
_SYMBOLS += " tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_SYMBOLS += " pm times leq geq"
for _mark, _name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ±×≤≥", _SYMBOLS.split(), strict=True):
    _LATEX[_mark] = f"$\\{_name}$"
_ACCENTED = "[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]"


@dataclass
class Column:
    """`values` is (row, 3), with the bounds. `key` is its metric, or its value of a key."""

    heading_lines: list[str]
    values: Floats
    decimals: int
    bold: Sequence[bool]
    key: object = None
    is_difference: bool = False
    has_interval: bool = False

    @property
    def heading(self) -> str:
        return ", ".join(self.heading_lines)

    def cell(self, row: int) -> tuple[str, str]:
        """Its value, and the half-width of its interval if it has one."""
        (value, low, high), places = self.values[row], self.decimals
        text = fixed(value, places, "+" if self.is_difference and value else "")
        return text, fixed(max((high - low) / 2, 10.0**-places), places) if high > low else ""

    def text(self, row: int) -> str:
        text, width = self.cell(row)
        return f"{text} ± {width}" if width and (self.is_difference or self.has_interval) else text


@dataclass(frozen=True)
class Table:
    """`rows` has the labels of the `methods`."""

    title: str
    rows: list[str]
    methods: list[Method]
    columns: list[Column]

    def records(self) -> Iterator[dict[str, object]]:
        """For a CSV file, in full precision."""
        for i, label in enumerate(self.rows):
            row: dict[str, object] = {"method": label}
            for each in self.columns:
                endings = ("", ", low", ", high") if each.has_interval else ("",)
                row |= {each.heading + x: float(each.values[i, j]) for j, x in enumerate(endings)}
            yield row

    def lines(self) -> list[str]:
        """For a terminal."""
        cells = [[self.title, *(column.heading for column in self.columns)]]
        cells += [[x, *(each.text(i) for each in self.columns)] for i, x in enumerate(self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        return ["  ".join([x.ljust(first), *map(str.rjust, rest, widths)]) for x, *rest in cells]

    def latex(self) -> str:
        stacks = (r"}\\{".join(map(escaped, column.heading_lines)) for column in self.columns)
        lines = [[escaped(self.title), *(rf"\shortstack[r]{{{{{x}}}}}" for x in stacks)]]
        for i, label in enumerate(self.rows):
            texts = [(escaped(column.text(i)), column.bold[i]) for column in self.columns]
            cells = [rf"\textbf{{{text}}}" if is_bold else text for text, is_bold in texts]
            lines.append([escaped(label), *cells])
        remark = "% Bold is the best method's value, and ± is half of a 95% interval.\n"
        links = [method.entry.link for method in self.methods]
        return remark + tabular(lines, links, "l" + "r" * len(self.columns))


def tabular(cells: list[list[str]], groups: Sequence[str], alignment: str) -> str:
    """From the LaTeX of the headings and the rows. Each row is in a group, which has a title."""
    # In braces, a first cell cannot pass for an argument of the line's end before it.
    heading, *rows = (" & ".join([f"{{{first}}}", *rest]) + r" \\" for first, *rest in cells)
    lines = ["% Needs the package booktabs.", rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}"]
    lines += [r"\toprule", heading]
    for i, (row, group) in enumerate(zip(rows, groups, strict=True)):
        if i == 0 or group != groups[i - 1]:
            lines.append(r"\midrule")
            if len(set(groups)) > 1:
                title = rf"\emph{{{group.capitalize()}}}"
                lines.append(rf"\multicolumn{{{len(cells[0])}}}{{@{{}}l}}{{{title}}} \\")
        lines.append(row)
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def escaped(text: str) -> str:
    """Any text, so that LaTeX prints it as it is, but for what is marked as mathematics."""
    parts = enumerate(text.split(MATH))
    return "".join(f"${_mathematics(part)}$" if i % 2 else _text(part) for i, part in parts if part)


def _mathematics(formula: str) -> str:
    """pdfLaTeX knows a Greek letter only by its name."""
    return "".join(x if x.isascii() else _LATEX.get(x, "").strip("$") + " " for x in formula)


def _text(text: str) -> str:
    def one(letter: str) -> str:
        accented = re.fullmatch(_ACCENTED, unicodedata.normalize("NFD", letter))
        if letter in _LATEX or letter.isascii() or accented or letter in "ßæÆøØœŒłŁ°µ·²³":
            return _LATEX.get(letter, letter)
        # pdfLaTeX would stop at another script, so there it shows the character's number.
        return rf"\ifdefined\Umathcode {letter}\else[U+{ord(letter):04X}]\fi{{}}"

    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # or -- would be a dash
    return "{}".join("".join(map(one, part)) for part in parts)


def _by_link(methods: Sequence[Method]) -> list[Method]:
    return sorted(methods, key=lambda method: LINKS.index(method.entry.link))


def _contests(methods: Sequence[Method], swept: Iterable[str]) -> list[object]:
    """A direction's methods compete at one point, as far as these keys act on them all."""
    spared = {(x.entry.link, key) for x in methods for key in swept if not x.depends_on(key)}
    return [
        x.identity(["link", *(k for k in swept if (x.entry.link, k) not in spared)])
        for x in methods
    ]


def _bold(scores: Floats, contests: Sequence[object], places: int) -> list[bool]:
    """Whether each score is, as it is printed, the highest of several in its contest."""
    pairs = list(zip(contests, scores.round(places).tolist(), strict=True))
    rivals = groupby(0, (pair for pair in pairs if np.isfinite(pair[1])))
    best = {max(each) for each in rivals.values() if len(each) > 1}
    return [pair in best for pair in pairs]


def by_metrics(
    comparison: Comparison, words: Words, methods: Sequence[Method], metrics: Sequence[str]
) -> Table:
    """A row for each method. The first metric's difference from the baseline follows it."""
    methods, columns = _by_link(distinct(methods)), []
    contests = _contests(methods, words.keys)
    for metric in metrics:
        values = np.array([comparison.quantity(method, metric) for method in methods])
        heading, places = comparison.heading(words, methods[0], metric), decimals(values[:, 0], 3)
        bold = _bold(comparison.score(metric, values[:, 0]), contests, places)
        columns.append(Column([heading], values, places, bold, metric))
    values = np.array(
        [comparison.quantity(method, f"{metrics[0]}_difference") for method in methods]
    )
    varied = varying(methods, words.keys)
    for row, method in zip(values, methods, strict=True):
        base = comparison.baselines.of(method)
        if base and any(base.depends_on(key) > method.depends_on(key) for key in varied):
            row[:] = np.nan  # it has several baselines
    if np.nan_to_num(values).any():
        places, plain = max(decimals(values[:, 0], 2), columns[0].decimals), [False] * len(methods)
        columns.insert(1, Column(["Difference"], values, places, plain, is_difference=True))
    keys = [key for key in varying(methods) if key not in GRID_KEYS] or ["scheme"]
    labels = [words.method(method, [*keys, *GRID_KEYS]) for method in methods]
    return Table("Method", labels, methods, columns)


def by_key(
    comparison: Comparison,
    words: Words,
    methods: Sequence[Method],
    metric: str,
    key: str,
    hidden: Sequence[str] = (),
) -> Table:
    """A row for each method, and a column for each value of a key. Labels omit the `hidden`."""
    methods = _by_link(methods)
    along = [key, *moving_with(methods, key)]
    across = {x.keys[key]: x for x in methods if x.has(key)}
    keys = [each for each in varying(methods) if each not in (*along, *hidden)]
    rows = groupby(lambda method: method.identity(["link", *keys]), methods).values()
    values = np.hstack([comparison.along(row, metric, key, across)[:, None] for row in rows])
    firsts = [row[0] for row in rows]
    places = decimals(values[..., 0], 3)
    # Methods compete at one point of the sweep: down a column, unless the columns are the schemes.
    points = _contests(firsts, [x for x in keys if x in words.keys])
    contests = [(x, None if key == "scheme" else value) for value in across for x in points]
    bold = _bold(comparison.score(metric, values[..., 0].ravel()), contests, places)
    columns = [
        Column([words.setting(x, method.keys[x]) for x in along], own, places, is_bold, value)
        for (value, method), own, is_bold in zip(
            across.items(), values, partition_all(len(rows), bold), strict=True
        )
    ]
    title = comparison.heading(words, methods[0], metric)
    return Table(title, [words.method(method, keys) for method in firsts], firsts, columns)


def overview(comparison: Comparison, words: Words, links: Collection[str]) -> Table:
    """The `shown` methods of these links: by the points of a sweep, or by their main metrics."""
    methods = [method for method in comparison.shown if method.entry.link in links]
    if swept := words.keys:
        return by_key(comparison, words, methods, comparison.metric, next(iter(swept)), GRID_KEYS)
    return by_metrics(comparison, words, methods, comparison.main_metrics)
