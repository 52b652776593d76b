"""Tables of methods, for the page, the terminal and LaTeX alike."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import GRID_KEYS, Method, column, moving_with, values_of, varying
from cfpipe.report.words import ITALIC, Words, decimals, fixed

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "–": "--",
    "—": "---",
} | {mark: f"\\{mark}" for mark in "&%$#_{}"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK += " pi rho sigma tau upsilon phi chi psi omega"
for _letter, _name in zip("αβγδεζηθικλμνξπρστυφχψω", _GREEK.split(), strict=True):
    _LATEX[_letter] = f"$\\{_name}$"
_LATEX |= {x: _LATEX.get(upright, f"${upright}$") for x, upright in ITALIC.items()}
_ACCENTED = "[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]"


@dataclass(frozen=True)
class Column:
    """`values` is (row, 3), with the bounds. `best` is 1 if more is better, −1 if less, or else 0.

    A difference is always written with its interval.
    """

    heading: str
    values: Floats
    best: int = 0
    is_difference: bool = False
    key: object = None  # its metric, or its value of the table's key
    places: int | None = None  # of decimals, if it shares them with other columns


@dataclass(frozen=True)
class Table:
    """`rows` has the methods' labels, and `links` the direction of each."""

    title: str
    rows: list[str]
    links: list[str]
    columns: list[Column]

    def cells(self, column: Column) -> Iterator[tuple[str, str, bool]]:
        """Each row's value, the half-width of its interval, and whether it is its link's best."""
        value, reach = column.values[:, 0], (column.values[:, 2] - column.values[:, 1]) / 2
        places = decimals(value, 3) if column.places is None else column.places
        if column.is_difference:
            places = min(decimals(np.append(value, reach), 2), 12)
        for row, link in enumerate(self.links):
            rivals = value[(np.array(self.links) == link) & np.isfinite(value)]
            text = fixed(value[row], places, "+" * bool(column.is_difference and value[row]))
            top = column.best * (column.best * rivals).max(initial=-np.inf)
            is_best = len(rivals) > 1 and column.best and text == fixed(top, places)
            width = fixed(max(reach[row], 10.0**-places), places) if reach[row] > 0 else ""
            yield text, width, bool(is_best)

    def texts(self) -> list[list[tuple[str, bool]]]:
        """Row by row, with the intervals of the differences alone."""
        rows: list[list[tuple[str, bool]]] = [[] for _ in self.rows]
        for each in self.columns:
            for row, (text, width, is_best) in zip(rows, self.cells(each), strict=True):
                row.append((f"{text} ± {width}" if width and each.is_difference else text, is_best))
        return rows

    def records(self) -> Iterator[dict[str, object]]:
        """For a CSV file, in full precision."""
        for i, label in enumerate(self.rows):
            yield {"method": label} | {x.heading: float(x.values[i, 0]) for x in self.columns}

    def parts(self, width: int) -> list["Table"]:
        """Of at most so many columns each."""
        starts = range(0, len(self.columns), width)
        return [replace(self, columns=self.columns[i : i + width]) for i in starts]

    def lines(self) -> list[str]:
        """For a terminal."""
        cells = [[self.title, *(column.heading for column in self.columns)]]
        for label, row in zip(self.rows, self.texts(), strict=True):
            cells.append([label, *(text for text, _ in row)])
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        return ["  ".join([x.ljust(first), *map(str.rjust, rest, widths)]) for x, *rest in cells]

    def latex(self) -> str:
        count = len(self.columns)
        headings = [self.title, *(column.heading for column in self.columns)]
        lines = [
            "% Needs the package booktabs. Bold is a column's best value, and ± a 95% interval.",
            rf"\begin{{tabular}}{{l{'r' * count}}}",
            r"\toprule",
            " & ".join(f"{{{escaped(text)}}}" for text in headings) + r" \\",
        ]
        for i, row in enumerate(self.texts()):
            if i == 0 or self.links[i] != self.links[i - 1]:
                lines.append(r"\midrule")
                if len(set(self.links)) > 1:
                    link = self.links[i].capitalize()
                    lines.append(rf"\multicolumn{{{count + 1}}}{{l}}{{\emph{{{link}}}}} \\")
            cells = [rf"\textbf{{{escaped(x)}}}" if is_best else escaped(x) for x, is_best in row]
            lines.append(" & ".join([f"{{{escaped(self.rows[i])}}}", *cells]) + r" \\")
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def escaped(text: str) -> str:
    """Any text, so that LaTeX prints it as it is."""

    def one(letter: str) -> str:
        accented = re.fullmatch(_ACCENTED, unicodedata.normalize("NFD", letter))
        if letter in _LATEX or letter.isascii() or accented or letter in "ßæÆøØœŒłŁ°µ·²³":
            return _LATEX.get(letter, letter)
        # pdfLaTeX would stop at another script, so there it shows the character's number.
        return rf"\ifdefined\Umathcode {letter}\else[U+{ord(letter):04X}]\fi{{}}"

    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # or -- would be a dash
    return "{}".join("".join(map(one, part)) for part in parts)


def _by_link(methods: Sequence[Method]) -> list[Method]:
    links = list(dict.fromkeys(method.entry.link for method in methods))
    return sorted(methods, key=lambda method: links.index(method.entry.link))


def by_metrics(
    comparison: Comparison, words: Words, methods: Sequence[Method], metrics: Sequence[str]
) -> Table:
    """A row for each method. The first metric's difference from the baseline follows it."""
    methods, columns = _by_link(methods), []
    for metric in metrics:
        values = np.array([comparison.quantity(method, metric) for method in methods])
        heading = comparison.heading(words, methods[0], metric)
        columns.append(Column(heading, values, comparison.sign(metric), key=metric))
    differences = np.array([comparison.difference(method, metrics[0]) for method in methods])
    if np.nan_to_num(differences).any():
        columns.insert(1, Column("Difference", differences, is_difference=True))
    keys = [key for key in varying(methods) if key not in GRID_KEYS] or ["scheme"]
    labels = [words.method(method, [*keys, *GRID_KEYS]) for method in methods]
    return Table("Method", labels, [method.entry.link for method in methods], columns)


def by_key(
    comparison: Comparison,
    words: Words,
    methods: Sequence[Method],
    metric: str,
    key: str,
    hidden: Sequence[str] = (),
) -> Table:
    """A row for each method, and a column for each value of a key. Labels omit the `hidden`."""
    key, methods = column(key), _by_link(methods)
    across = values_of(methods, key) or [None]
    along = [key, *moving_with(methods, key)]
    keys = [each for each in varying(methods) if each not in (*along, *hidden)]
    rows: dict[tuple[object, ...], tuple[Method, Floats]] = {}
    for method in methods:
        identity = method.entry.link, *(method.keys[each] for each in keys)
        _, row = rows.setdefault(identity, (method, np.full((len(across), 3), np.nan)))
        place = across.index(method.keys[key]) if method.has(key) else slice(None)
        row[place] = comparison.quantity(method, metric)
    values = np.array([row for _, row in rows.values()])
    best, places = comparison.sign(metric), decimals(values[..., 0], 3)
    columns = [
        Column(words.setting(key, value), values[:, i], best, key=value, places=places)
        for i, value in enumerate(across)
    ]
    title = comparison.heading(words, methods[0], metric)
    labels = [words.method(method, keys) for method, _ in rows.values()]
    return Table(title, labels, [method.entry.link for method, _ in rows.values()], columns)


def overview(comparison: Comparison, words: Words, methods: Sequence[Method]) -> Table:
    """Of `shown` methods: by the points of a sweep, or else by their main metrics."""
    if swept := comparison.points[0].swept:
        return by_key(comparison, words, methods, comparison.metric, next(iter(swept)), GRID_KEYS)
    main = dict.fromkeys([comparison.metric, "se", "se_95_likely", "ee"])
    return by_metrics(comparison, words, methods, list(main))
