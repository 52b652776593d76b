"""Positions from a table with the columns x and y, or latitude and longitude."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.core.errors import InputError
from cfpipe.inputs.numbers import read_numbers
from cfpipe.inputs.sheets import Cell, Sheet, read_sheets

_AXES = {
    "x": {"x", "east", "easting", "xpos", "xcoord", "posx"},
    "y": {"y", "north", "northing", "ypos", "ycoord", "posy"},
    "longitude": {"lon", "long", "lng", "longitude"},
    "latitude": {"lat", "latitude"},
}
_FILLER = {"ap", "ue", "pos", "position", "coord", "coordinate", "in", "utm", "gps", "wgs84"}
_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    "km": 1e3,
    "cm": 1e-2,
    "mm": 1e-3,
    "ft": 0.3048,
    "feet": 0.3048,
}
_DEGREES = {"deg", "degree", "degrees"}
_SUMMARY = r"(?i)(grand |sub)?total:?|sum:?|summe:?|mean:?|average:?"


@dataclass(frozen=True)
class Positions:
    """(site, 2): x and y in metres, or longitude and latitude in degrees if `geographic`."""

    values: Floats
    geographic: bool


@dataclass(frozen=True)
class _Header:
    row: int
    columns: list[int]
    units: list[str]
    geographic: bool


def read_positions(path: Path) -> Positions:
    """The sites in a CSV or Excel file."""
    sheets = read_sheets(path)
    try:
        found = [(sheet, header) for sheet in sheets if (header := _find_header(sheet))]
        found = found or [(s, _Header(-1, [0, 1], ["", ""], False)) for s in sheets if _bare(s)]
        if not found:
            raise InputError(
                "has no header with the columns x and y, or latitude and longitude; add one"
            )
        if len(found) > 1 and found[0][0].title:
            titles = " and ".join(repr(sheet.title) for sheet, _ in found)
            raise InputError(f"the sheets {titles} all hold positions; keep one in this file")
        return _positions(*found[0])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _heading(cell: Cell) -> tuple[str, str]:
    """The axis and the unit that a heading names, or empty text."""
    words = set(re.findall(r"[^\W_]+", str(cell).casefold().replace("°", " deg "))) - _FILLER
    units = words & {*_METRES, *_DEGREES}
    rest = words - units
    axis = next((axis for axis, names in _AXES.items() if rest and rest <= names), "")
    return axis, min(units, default="")


def _find_header(sheet: Sheet) -> _Header | None:
    for row, (line, cells) in enumerate(sheet.rows[:200]):
        if sheet.delimiter == " " and len(cells) != max(map(len, dict(sheet.rows[row:]).values())):
            continue  # prose, or headings with spaces in them
        headings = [_heading(cell) for cell in cells]
        axes = [axis for axis, _ in headings]
        for pair in ("x", "y"), ("longitude", "latitude"):
            if set(pair) <= set(axes):
                if repeated := [axis for axis in pair if axes.count(axis) > 1]:
                    raise InputError(f"line {line} has two columns for {repeated[0]}; keep one")
                columns = [axes.index(axis) for axis in pair]
                return _Header(row, columns, [headings[i][1] for i in columns], pair[0] != "x")
    return None


def _bare(sheet: Sheet) -> bool:
    """Whether it is just two columns of numbers, with no header."""
    rows = [cells for _, cells in sheet.rows if any(cell != "" for cell in cells)]
    numeric = all(re.fullmatch(r"[\d.,eE+-]+", str(cell)) for cells in rows for cell in cells)
    return numeric and {len(cells) for cells in rows} == {2}


def _positions(sheet: Sheet, header: _Header) -> Positions:
    titles = sheet.rows[header.row][1] if header.row >= 0 else ["x", "y"]
    units, after_gap = list(header.units), False
    cells: list[tuple[str, Cell]] = []
    for line, row in sheet.rows[header.row + 1 :]:
        filled = [str(cell) for cell in row if cell != ""]
        pair = [row[i] if i < len(row) else "" for i in header.columns]
        if _is_remark(filled, after_gap) or row == titles:
            after_gap = after_gap or not filled
            continue
        after_gap = False
        named = [str(cell).strip("()[]").casefold() for cell in pair]
        if not cells and all(unit in (*_METRES, *_DEGREES) for unit in named):
            units = named
            continue
        if sheet.delimiter == "," and any(re.match(r"\d", str(c)) for c in row[len(titles) :]):
            raise InputError(
                f"line {line} has more cells than the header, perhaps from decimal commas; "
                "use decimal points, or semicolons between the cells"
            )
        for i, cell, unit in zip(header.columns, pair, units, strict=True):
            if isinstance(cell, str):
                suffix = "°" if header.geographic else unit or "m"
                cell = re.sub(rf"(?<=\d) ?{suffix}$", "", cell)
            cells.append((f"line {line}: {titles[i]}", cell))
    if not cells:
        raise InputError("has a header but no rows; add the sites")
    values = np.reshape(read_numbers(cells, sheet.delimiter), (-1, 2))
    if header.geographic:
        if (outside := np.flatnonzero(np.abs(values) > (360, 90))).size:
            raise InputError(f"{cells[outside[0]][0]} is out of range; give decimal degrees")
        return Positions(values, True)
    if set(units) & _DEGREES or not any(units) and _like_degrees(values):
        raise InputError(
            "x and y look like longitude and latitude; name the columns so, "
            "or x_m and y_m if they are metres"
        )
    return Positions(values * [_METRES[unit or "m"] for unit in units], False)


def _is_remark(filled: list[str], after_gap: bool) -> bool:
    """Whether a row is empty, a comment, a total or a footnote, and not a site."""
    if not filled or re.fullmatch(_SUMMARY, filled[0]):
        return True
    numbers = sum(bool(re.fullmatch(r"[\d .,eE+-]+", cell)) for cell in filled)
    prose = filled[0].startswith("#") or len(filled[0].split()) > 2 or after_gap
    return prose and not numbers and (len(filled) == 1 or len(filled[0].split()) > 2)


def _like_degrees(values: Floats) -> bool:
    largest = np.sort(np.abs(values).max(axis=0))
    spread = np.ptp(values, axis=0).max()
    precise = not np.allclose(values, values.round(2), rtol=0, atol=1e-9)
    return bool((largest <= (90, 180)).all() and (0 < spread < 1 or precise and spread < 5))
