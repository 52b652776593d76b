"""A matrix of gains from a text file or a workbook."""

import re
from dataclasses import replace
from itertools import compress, zip_longest

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Floats
from cfpipe.core.errors import InputError
from cfpipe.inputs.headings import heading, role_of, same_name
from cfpipe.inputs.numbers import read_numbers
from cfpipe.inputs.sheets import (
    Row,
    Sheet,
    filled_rows,
    is_value,
    numbered,
    sheets_in,
    totals,
    without_labels,
)
from cfpipe.inputs.variable_names import candidates

_BLOCKED = r"(?i)[-+\N{MINUS SIGN}]?(inf(inity)?|nan)"
#: A column of these belongs to a UE, and is not one of notes.
_GAP = r"(?i)\W*|#.*|x|n/?a|none|null|no .*|[-+(]?[\d.,]+[-)]? ?(dB\w*)?"
_NUMBERING = {"id", "index", "idx", "no", "nr", "num", "number", "name", "label"}


class _Unclear(InputError):
    """The headings show that it is no plain matrix, whatever another delimiter makes of it."""


def read_matrix(data: bytes, keys: Deployment) -> tuple[str, Floats]:
    """Its name, if a heading gives one, and its values. Several sheets give a third axis."""
    found: list[tuple[Sheet, str, Floats]] = []
    errors = []
    for sheet in sheets_in(data):
        try:
            found += filter(None, [_by_link(sheet, keys) or _wide(sheet)])
        except InputError as error:
            if not sheet.delimiter:
                raise
            errors.append(error)  # another delimiter may be the right one
    if errors and (not found or isinstance(errors[0], _Unclear)):
        raise errors[0]
    if not found:
        raise InputError(
            "cannot be read as a .mat, .npz or .npy file, nor as a table of numbers; save it as one"
        )
    sheet, name, values = found[0]
    if len(found) == 1 or not sheet.title:
        return name, values
    if len({values.shape for _, _, values in found}) > 1:
        raise InputError("its sheets hold matrices of different sizes; keep the gains alone")
    return name, np.stack([values for _, _, values in found], axis=-1)


def _values(sheet: Sheet, rows: list[Row], first: int = 1) -> Floats:
    cells = [(f"line {n}: column {i}", x) for n, row in rows for i, x in enumerate(row, first)]
    blocked = np.array([bool(re.fullmatch(_BLOCKED, str(cell))) for _, cell in cells])
    values = np.full(len(cells), np.nan)
    others = [cell for cell, skip in zip(cells, blocked, strict=True) if not skip]
    values[~blocked] = read_numbers(others, sheet.delimiter, unit="dB")
    return values.reshape(len(rows), -1)


def _without_side_columns(sheet: Sheet) -> Sheet:
    """Those of notes and of totals. The first column stays, as it may have the rows' labels."""
    rows = filled_rows(sheet)
    cells = zip_longest(*(cells for _, cells in rows), fillvalue="")
    columns = [[str(cell) for cell in column if cell != ""] or [""] for column in cells]
    kept = [not is_total for is_total in totals([column[0] for column in columns])]
    for i, column in enumerate(columns[1:], 1):
        words = not any(is_value(x) or re.fullmatch(_GAP, x) for x in column)
        if words and len(column) > 1 and not (role_of(column[0]) and column[0][-1].isdigit()):
            kept[i] = False
    return replace(sheet, rows=[(line, list(compress(cells, kept))) for line, cells in rows])


def _wide(sheet: Sheet) -> tuple[Sheet, str, Floats] | None:
    labels = [str(cell) for _, cells in filled_rows(sheet) for cell in cells[:2]]
    numbers = [x for x in labels if role_of(x) and x[-1].isdigit()]
    if len(set(numbers)) < 0.7 * len(numbers):
        raise _Unclear(
            f"has {numbers[-1]} in several rows, as for several networks; save a sheet or a file "
            "for each, or a row for each link under the headings setup, ap, ue and gain_db"
        )
    rows, _ = without_labels(_without_side_columns(sheet), only_default=False)
    if not rows or sum(map(is_value, rows[0][1])) < max(len(rows[0][1]) / 2, 1):
        return None
    if len(rows[0][1]) == 1 and sheet.delimiter not in ("", " "):  # another delimiter may split it
        return None
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"line {line} has {len(cells)} cells, not {len(rows[0][1])}; fill it in"
            )
    return sheet, "", _values(sheet, rows)


def _index_kind(title: str) -> str | None:
    """Whether a heading numbers the APs, the UEs or the setups, and does not describe them."""
    words = set(re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()))
    label = re.sub(f"({'|'.join(_NUMBERING)})$", "", " ".join(sorted(words - _NUMBERING)))
    if re.fullmatch("(setup|network|drop|step|time|snapshot)s?", label):
        return "setup"
    return (
        None if re.search(r"\d", title) else role_of(label.replace("point access", "access point"))
    )


def _by_link(sheet: Sheet, keys: Deployment) -> tuple[Sheet, str, Floats] | None:
    """A row for each link, under headings such as ap, ue and gain_db, and perhaps setup."""
    rows = filled_rows(sheet)
    while len(rows) > 2 and len(rows[0][1]) < len(rows[1][1]) - 1:  # a title
        rows = rows[1:]
    titles = [str(cell) for cell in rows[0][1]] if len(rows) > 1 else []
    kinds = ["setup" if same_name(x, keys.setup_column) else _index_kind(x) for x in titles]
    others = [i for i, kind in enumerate(kinds) if kind is None and titles[i]]
    named = [i for i in others if candidates([titles[i]], "gain")]
    if kinds.count("ap") != 1 or kinds.count("ue") != 1 or not others:
        described = [titles[i] for i in others if i in named or heading(titles[i]).axis]
        described += [x for x, kind in zip(titles, kinds, strict=True) if kind == "setup"]
        if described and len(others) > 1 and not any(map(is_value, titles)):
            raise _Unclear(
                f"has a column {described[0]}, so it is no matrix of gains, but does not number "
                "its links; head one column ap and one ue, or save a row for each AP"
            )
        return None
    others = [i for i in others if same_name(titles[i], keys.variable)] or named or others
    if len(others) > 1:
        listed = ", ".join(titles[i] for i in others)
        raise _Unclear(
            f"has a row for each link, with {listed}; name the gains in network.variable"
        )
    column = others[0]
    needed = max(column, *(i for i, kind in enumerate(kinds) if kind)) + 1
    for line, cells in rows:
        if not needed <= len(cells) <= len(titles):
            raise InputError(f"line {line} has {len(cells)} cells, not {len(titles)}; correct it")
    if len(rows) > 2 and not re.search(r"\d", str(rows[1][1])):  # a row of units
        labels = [cells[kinds.index("ap")] for _, cells in rows[1:]]
        rows = [rows[0], *rows[2:]] if labels.count(labels[0]) == 1 else rows
    indices = [kinds.index(kind) for kind in ("ap", "ue", "setup") if kind in kinds]
    places = [numbered([cells[i] for _, cells in rows[1:]]) for i in indices]
    shape = [max(place) + 1 for place in places]
    if not len(set(zip(*places, strict=True))) == len(rows) - 1 == np.prod(shape):
        raise InputError(
            "does not have exactly one row for each AP and UE; add or remove rows, or name a "
            "column of several networks in network.setup_column"
        )
    values = np.empty(shape)
    values[tuple(places)] = _values(sheet, [(n, [x[column]]) for n, x in rows[1:]], column + 1)[
        :, 0
    ]
    return sheet, titles[column], values
