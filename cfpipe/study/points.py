"""A sweep's points from a table, with a column for each key and a row for each point."""

from pathlib import Path

from cfpipe.config.keys import MODEL_KEYS
from cfpipe.config.sweep import SweepAxis, swept_keys
from cfpipe.core.errors import InputError
from cfpipe.inputs.files import read_bytes
from cfpipe.inputs.sheets import MAX_SIZE_MB, Row, sheets_in

#: A heading may be written as the summary's columns are.
_DOTTED = {key.replace(".", "_"): key for key in MODEL_KEYS}
#: What pandas and R put over their index.
_INDEX = "", "unnamed: 0"


def read_points(path: Path) -> SweepAxis:
    try:
        sheets = sheets_in(read_bytes(path, MAX_SIZE_MB))
        # The right delimiter is the one under which most headings are keys.
        readings = [rows for sheet in sheets if (rows := _from_the_header(sheet.rows))]
        rows = max(readings, key=lambda x: (_known_headings(x), len(x[0][1])), default=[])
        return _axis(rows, path)
    except InputError as error:
        raise InputError(f"sweep: {path}: {str(error).removeprefix(f'{path}: ')}") from None


def _key(heading: object) -> str:
    name = str(heading).casefold()
    if name.startswith(("parameters.", "parameters_")):
        return f"parameters.{str(heading)[11:]}"
    return _DOTTED.get(name, name)


def _known_headings(rows: list[Row]) -> int:
    keys = map(_key, rows[0][1] if rows else ())
    return sum(
        key in MODEL_KEYS or key.removeprefix("parameters.").isidentifier() and "." in key
        for key in keys
    )


def _from_the_header(rows: list[Row]) -> list[Row]:
    """Without empty rows, comments, and any title."""
    rows = [row for row in rows if any(x != "" for x in row[1]) and str(row[1][0])[:1] != "#"]
    return rows[next((i for i, row in enumerate(rows) if _known_headings([row])), 0) :]


def _axis(rows: list[Row], path: Path) -> SweepAxis:
    if len(rows) < 2:
        raise InputError("has no points; give a header of keys, and a row for each point")
    header = rows[0][1]
    columns = [i for i, heading in enumerate(header) if str(heading).casefold() not in _INDEX]
    keys = swept_keys([_key(header[i]) for i in columns], "column ")
    points = []
    for line, cells in rows[1:]:
        if any(cell != "" for cell in cells[columns[-1] + 1 :]):
            raise InputError(f"line {line} has more cells than the header; correct it")
        values = [cells[i] if i < len(cells) else "" for i in columns]
        if "" in values:
            raise InputError(f"line {line} has no {keys[values.index('')]}; give it, or write null")
        points.append(tuple(None if str(x).casefold() == "null" else x for x in values))
    return SweepAxis(keys, points, path.parent, [f"{path}, line {line}" for line, _ in rows[1:]])
