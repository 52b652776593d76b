"""Numbers in a table, whichever marks it uses for decimals and for thousands."""

import math
import re

from cfpipe.core.errors import InputError
from cfpipe.inputs.features import Cell

_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 is a thousand to some, and one to others


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(
        re.fullmatch(r"[+-]?[\d.,]*\d[.,]?([eE][+-]?\d+)?", _tidy(cell))
    )


def read_numbers(cells: list[tuple[str, Cell]], delimiter: str, unit: str = "") -> list[float]:
    """The values of cells, each given with its place for messages. One decimal mark serves all."""
    suffix = rf"(?<=\d) ?{unit}$"
    cells = [(at, re.sub(suffix, "", x) if isinstance(x, str) else x) for at, x in cells]
    texts = [(place, _tidy(cell)) for place, cell in cells if isinstance(cell, str)]
    decimal = _decimal_mark(texts, delimiter)
    group = re.escape("," if decimal == "." else ".")
    whole = rf"\d*|[1-9]\d{{0,2}}({group}\d{{3}})+"
    pattern = rf"[+-]?(?=\D?\d)({whole})({re.escape(decimal)}\d*)?([eE][+-]?\d+)?"
    values = []
    for place, cell in cells:
        if isinstance(cell, str):
            if not re.fullmatch(pattern, text := _tidy(cell)):
                problem = f"{cell!r} is not a number" if cell else "is empty"
                raise InputError(f"{place} {problem}; write a number like 12{decimal}5")
            cell = float(re.sub(group, "", text).replace(",", "."))
        if not math.isfinite(cell):
            raise InputError(f"{place} is not finite; write a number like 12{decimal}5")
        values.append(cell)
    return values


def _tidy(text: str) -> str:
    text = re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text).removeprefix("'")
    return re.sub(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(\D|$))", "", text)


def _decimal_mark(texts: list[tuple[str, str]], delimiter: str) -> str:
    evidence: dict[str, str] = {}
    unclear = []
    for place, text in texts:
        marks = re.findall("[.,]", text) if re.fullmatch(r"[\d.,eE+-]+", text) else []
        if re.fullmatch(_EITHER, text):
            unclear.append((place, text))
        elif marks:
            repeated = len(marks) > 1 and len(set(marks)) == 1  # then it groups thousands
            evidence.setdefault(".,".replace(marks[0], "") if repeated else marks[-1], place)
    if len(evidence) > 1:
        raise InputError(
            f"{evidence['.']} has a decimal point, but {evidence[',']} a decimal comma; use one"
        )
    if evidence or not unclear:
        return next(iter(evidence), ".")
    marks = list({text[-4] for _, text in unclear})
    if marks == ["."] and delimiter != ";":
        return "."
    # Every cell with three decimals is a number format. Only some of them is digit grouping.
    formatted = len(unclear) == len(texts) and any(len(t.lstrip("+-")) > 5 for _, t in unclear)
    if len(marks) == 1 and formatted and delimiter == ";":
        return marks[0]
    place, text = unclear[0]
    raise InputError(
        f"{place} {text!r} is ambiguous, as its mark may group thousands or start the decimals; "
        "save the table without digit grouping, or with another number of decimals"
    )
