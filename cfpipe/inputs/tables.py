"""Sites from a table: their coordinates among other columns, and their heights."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Floats
from cfpipe.core.errors import InputError
from cfpipe.inputs import gis
from cfpipe.inputs.archives import unpacked
from cfpipe.inputs.array_files import open_arrays
from cfpipe.inputs.features import GEOMETRY, Cell, point_in
from cfpipe.inputs.files import INSPECT, read_bytes, read_head, refusal
from cfpipe.inputs.headings import (
    DEGREES,
    METRES,
    Heading,
    Role,
    heading,
    role_among,
    role_of,
    same_name,
)
from cfpipe.inputs.kinds import gis_format, holds_arrays
from cfpipe.inputs.numbers import is_number, read_numbers
from cfpipe.inputs.sheets import (
    MAX_SIZE_MB,
    Sheet,
    data_rows,
    sheets_in,
    site_sheet,
    without_labels,
)
from cfpipe.inputs.variable_names import candidates, the_one

_DEFAULTS = Deployment()
_PAIRS = ("longitude", "latitude"), ("x", "y")


@dataclass(frozen=True)
class Positions:
    """(site, 2): x and y in metres, or longitude and latitude in degrees if `geographic`.

    `labelled` says that the unit is known, and not assumed. `height_column` is the heading of the
    heights, which are read only if they were asked for. `others` counts the rows of the other role.
    `named` says that the config named its columns. `columns` has the other columns' cells.
    """

    values: Floats
    geographic: bool
    labelled: bool = True
    heights_m: Floats | None = None
    height_column: str = ""
    others: int = 0
    warnings: tuple[str, ...] = ()
    named: bool = False
    columns: dict[str, list[Cell]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Table:
    """The rows below a header, with their line numbers."""

    sheet: Sheet
    titles: list[Cell]
    rows: list[tuple[int, list[Cell]]]
    warnings: tuple[str, ...] = ()
    units: dict[int, str] = field(default_factory=dict)
    pair: tuple[int, int] | None = None
    bare: bool = False  # its titles are made up

    @property
    def headings(self) -> list[Heading]:
        return [heading(title) for title in self.titles]


def _sheets(path: Path, role: Role, keys: Deployment) -> tuple[list[Sheet], tuple[str, ...]]:
    """By what the file holds, whatever it is called. Also returns its warnings."""
    head = read_head(path)
    if kind := gis_format(head):
        sheet, said = gis.read_gis(path, kind, role, in_plane=bool(keys.scene))
        return [sheet], () if keys.position_unit else said
    if not holds_arrays(head):
        data = unpacked(read_bytes(path, MAX_SIZE_MB), MAX_SIZE_MB)
        if not holds_arrays(data[:1000]):
            return sheets_in(data), ()
    with open_arrays(path, lambda _: True, keys) as variables:
        names = candidates(variables, role) or list(variables)
        name = the_one(names, f"call the sites {role.upper()}positions")
        return [] if name is None else [site_sheet(variables[name]())], ()


def _with_columns(sheet: Sheet, columns: Sequence[str]) -> _Table | None:
    """The named columns are the coordinates, and no others are. Bare ones are named 1 and 2."""
    if sorted(columns) == ["1", "2"] and (table := _without_header(sheet)):
        return replace(table, pair=(int(columns[0]) - 1, int(columns[1]) - 1))
    for at, (_, cells) in enumerate(sheet.rows[:200]):
        x, y = ([i for i, cell in enumerate(cells) if same_name(cell, name)] for name in columns)
        if x and y:
            return _Table(sheet, list(cells), sheet.rows[at + 1 :], pair=(x[0], y[0]))
    return None


def read_positions(path: Path, role: Role = "ap", keys: Deployment = _DEFAULTS) -> Positions:
    """The sites of one role."""
    columns = keys.position_columns
    try:
        sheets, said = _sheets(path, role, keys)
        found = [table for sheet in sheets if columns and (table := _with_columns(sheet, columns))]
        found = found or [table for sheet in sheets if (table := _with_header(sheet))]
        found = found or [table for sheet in sheets if (table := _without_header(sheet))]
        if not found and columns:
            raise InputError(
                f"has no columns {' and '.join(columns)}; check their spelling, and save it as "
                "UTF-8"
            )
        if not found:
            raise InputError(
                "has no header with the columns x and y, or latitude and longitude; save it as CSV "
                f"with one, or name them in network.position_columns. {INSPECT}"
            )
        if len(found) > 1 and found[0].sheet.title:
            named = [t for t in found if role_among(re.findall(r"[^\W_]+", t.sheet.title)) == role]
            if len(named) != 1:
                titles = " and ".join(repr(table.sheet.title) for table in found)
                raise InputError(f"the sheets {titles} all hold positions; keep one in this file")
            found = named
        sites = _sites(found[0], role, keys)
        return replace(sites, warnings=(*said, *sites.warnings), named=bool(found[0].pair))
    except InputError as error:
        raise refusal(path, error) from None


def _pairs(headings: list[Heading]) -> list[tuple[int, int]]:
    """The columns that make pairs of coordinates."""
    pairs = []
    for axes in _PAIRS:
        first, second = ([i for i, h in enumerate(headings) if h.axis == axis] for axis in axes)
        alike = [(i, j) for i in first for j in second if headings[i].affix == headings[j].affix]
        if not alike and axes != _PAIRS[1] and len(first) == len(second) == 1:
            alike = [(first[0], second[0])]
        pairs += alike
    return pairs


def _with_header(sheet: Sheet) -> _Table | None:
    for at, (_, cells) in enumerate(sheet.rows[:200]):
        below = sheet.rows[at + 1 :]
        if sheet.delimiter == " ":
            cells = cells[cells[:1] in (["#"], ["%"]) :]  # NumPy's savetxt writes it as a comment
            if len(cells) != max((len(row) for _, row in below), default=len(cells)):
                continue  # prose, or headings with spaces in them
        table = _with_points(_Table(sheet, cells, below))
        if _pairs(table.headings) and not any(map(point_in, cells)):
            return table
    return None


def _with_points(table: _Table) -> _Table:
    """With a column of whole points spread over three more."""
    first = next((row for _, row in table.rows[:50] if any(cell != "" for cell in row)), [])
    column = next((i for i, cell in enumerate(first) if point_in(cell)), None)
    if (
        column is None
        or column >= len(table.titles)
        or sum(c != "" for c in table.titles) < len(first) / 2
    ):
        return table
    if "(" not in str(first[column]) and not re.search(
        "(?i)lat|geo|loc", str(table.titles[column])
    ):
        return table  # a line that this delimiter did not split
    if (
        len(table.titles) == 1
        and table.sheet.delimiter not in ("", ",")
        and "," in str(table.titles[0])
    ):
        return table  # likewise: two headings
    if (
        re.search("(?i)lon.*lat", str(table.titles[column]))
        and "POINT" not in str(first[column]).upper()
    ):
        raise InputError(
            f"{table.titles[column]} has the longitude first in one cell; give each its own column"
        )
    rows = [
        (line, [*(point_in(_cell(row, column)) or [_cell(row, column), "", ""]), *row])
        for line, row in table.rows
    ]
    return replace(table, titles=[*GEOMETRY, *table.titles], rows=rows)


def _without_header(sheet: Sheet) -> _Table | None:
    """Two or three columns of numbers, under the header and beside the index of some tool."""
    if len(sheet.rows[0][1] if sheet.rows else ()) == 1 and point_in(sheet.rows[0][1][0]):
        table = _with_points(_Table(sheet, ["point"], sheet.rows))
        return table if len(table.titles) > 1 else None
    rows, warning = without_labels(sheet, only_default=True)
    if not rows or not all(is_number(cell) for _, cells in rows for cell in cells):
        return None
    widths = {len(cells) for _, cells in rows}
    if len(widths) == 1 and len(rows) == 2 and widths.isdisjoint({1, 2, 3}):  # a row for each axis
        rows, widths = (
            [(rows[0][0], list(xy)) for xy in zip(rows[0][1], rows[1][1], strict=True)],
            {2},
        )
    counter = [str(cells[0]).removesuffix(".0") for _, cells in rows]
    counts = (list(map(str, range(first, first + len(rows)))) for first in (0, 1))
    if widths in ({3}, {4}) and len(rows) > 2 and counter in counts:
        rows, widths = [(line, cells[1:]) for line, cells in rows], {widths.pop() - 1}
    if widths not in ({2}, {3}):
        return None
    titles: list[Cell] = ["x", "y", "z (the third column)"]
    return _Table(sheet, titles[: widths.pop()], rows, warning, bare=True)


def _cell(row: list[Cell], column: int) -> Cell:
    return row[column] if column < len(row) else ""


def _body(table: _Table, pair: tuple[int, int]) -> _Table:
    """Without the remarks, and with a row of units taken as such."""
    rows: list[tuple[int, list[Cell]]] = []
    units = {i: each.unit for i, each in enumerate(table.headings)}
    for line, row in data_rows(table.rows, table.titles):
        named = [str(cell).strip("()[]").casefold() for cell in row]
        if not rows and all(_cell([*named], i) in (*METRES, *DEGREES) for i in pair):
            units |= {i: unit for i, unit in enumerate(named) if unit in (*METRES, *DEGREES)}
            continue
        beyond = row[len(table.titles) :]
        if table.sheet.delimiter == "," and any(re.match(r"\d", str(cell)) for cell in beyond):
            raise InputError(
                f"line {line} has more cells than the header, perhaps from decimal commas; "
                "use decimal points, or semicolons between the cells"
            )
        rows.append((line, row))
    # Notes and totals come at the end. Among the sites, such a row may be one that lacks its place.
    kept = {line for line, _ in rows}
    among = [x for x in table.rows if min(kept, default=0) < x[0] < max(kept, default=0)]
    left = [x for x in among if x[0] not in kept and any(x[1]) and x[1] != table.titles]
    left = [x for x in left if not str(x[1][0]).startswith("#")]
    said = [
        f"line {line} is taken for a note or a total; correct or remove it" for line, _ in left[:3]
    ]
    return replace(table, rows=rows, units=units, warnings=(*table.warnings, *said))


def _of_role(table: _Table, role: Role) -> _Table:
    """The rows of this role, if some column tells APs from UEs."""
    for column in range(len(table.titles)):
        roles = [role_of(_cell(row, column)) for _, row in table.rows]
        if {"ap", "ue"} <= set(roles):
            if None in roles:
                line, row = table.rows[roles.index(None)]
                raise InputError(
                    f"line {line}: {_cell(row, column)!r} is neither AP nor UE; correct it"
                )
            return replace(
                table, rows=[x for x, own in zip(table.rows, roles, strict=True) if own == role]
            )
    return table


def _sites(table: _Table, role: Role, keys: Deployment) -> Positions:
    headings = table.headings
    pairs = [table.pair] if table.pair else _pairs(headings)
    owners = {pair: role_among(headings[pair[0]].affix) for pair in pairs}
    side_by_side = {"ap", "ue"} <= set(owners.values())
    if side_by_side:
        pairs = [pair for pair in pairs if owners[pair] == role]

    def rank(pair: tuple[int, int]) -> tuple[int, bool]:
        """Degrees come before a projection, whose unit and scale a table rarely tells."""
        first = headings[pair[0]]
        if table.titles[pair[0]] == GEOMETRY[0]:
            return 1, False
        return 0 if first.axis == "longitude" else 2, bool(first.affix - {"ap", "ue"})

    pairs.sort(key=rank)
    if len(pairs) > 1 and rank(pairs[0]) == rank(pairs[1]):
        axis = next(headings[a].axis for a, b in zip(*pairs[:2], strict=True) if a != b)
        raise InputError(
            f"the header has two columns for {axis}; name a pair in network.position_columns"
        )
    whole = _body(table, pairs[0])
    table = _of_role(whole, role)
    others = len(whole.rows) - len(table.rows)
    if side_by_side:  # one role has fewer rows
        filled = [x for x in table.rows if any(_cell(x[1], i) != "" for i in pairs[0])]
        table = replace(table, rows=filled)
    if not table.rows:
        raise InputError("has a header but no rows; add the sites")

    sites = _best_pair(table, pairs, keys.position_unit)
    columns = [
        i
        for axis in ("height", "altitude")
        for i, each in enumerate(headings)
        if each.axis == axis
        and (not side_by_side or role_among(each.affix) in (role, None))
        and any(_cell(row, i) != "" for _, row in table.rows)
    ]
    columns.sort(
        key=lambda i: (headings[i].axis != "height", str(table.titles[i]).startswith(GEOMETRY[2]))
    )
    if columns:
        sites = replace(sites, height_column=str(table.titles[columns[0]]))
    if columns and (bool(keys.scene) if keys.use_heights is None else keys.use_heights):
        sites = _with_heights(sites, table, columns[0], table.units[pairs[0][0]], keys)
    rest = [i for i in range(len(headings)) if i not in (*columns, *chain(*pairs))]
    cells = {str(table.titles[i]): [_cell(row, i) for _, row in table.rows] for i in rest}
    return replace(sites, others=others, warnings=table.warnings + sites.warnings, columns=cells)


def _with_heights(
    sites: Positions, table: _Table, column: int, unit: str, keys: Deployment
) -> Positions:
    """`unit` is that of x and y. If that is below a metre, a z is taken to share it."""
    own, plane = table.units[column] or keys.height_unit, table.sheet.plane_unit or unit
    plane = plane or keys.position_unit or "m"
    if not own and METRES.get(plane, 1) < 1:
        own = plane if re.search(r"(?i)(\b|_)z\b", sites.height_column) else "m"
        warning = (
            f"x and y are in {plane}, and the heights in {sites.height_column} name no unit and "
            f"are read in {own}; set network.height_unit to {plane} or to m"
        )
        sites = replace(sites, warnings=(*sites.warnings, warning))
    return replace(
        sites, heights_m=_numbers(table, [column], "m")[:, 0] * METRES.get(own or "m", 1)
    )


def _best_pair(table: _Table, pairs: list[tuple[int, int]], unit: str | None) -> Positions:
    """The first pair that can be read. Columns that say they are in metres stand if they agree."""
    read: list[Positions] = []
    used, errors = [], []
    for pair in pairs:
        try:
            read.append(_coordinates(table, pair, unit))
            used.append(pair)
        except InputError as error:
            errors.append(error)
    if not read or errors and not read[0].labelled and _has_values(table, pairs[0]):
        raise errors[0]
    best, rivals = read[0], []
    for pair in (pair for pair in pairs if pair != used[0]):
        try:
            rival = _numbers(
                table, list(pair), "°" if table.headings[pair[0]].axis == "longitude" else "m"
            )
        except InputError:  # a pair with gaps is no rival
            continue
        # Degrees win over a projection, and a geometry over the attributes beside it.
        outranked = best.geographic and np.abs(rival).min() > 360
        outranked = outranked or table.titles[used[0][0]] == GEOMETRY[0]
        if not (outranked or _same_places(best.values, rival)):
            rivals.append(pair)
    if rivals:
        taken, *left = (" and ".join(str(table.titles[i]) for i in x) for x in (used[0], *rivals))
        warning = (
            f"{taken} are read as the sites, but {', and '.join(left)} are other places; "
            "name the right two in network.position_columns"
        )
        return replace(best, warnings=(*best.warnings, warning))
    if best.geographic and len(best.values) > 1:
        east_m = best.values[:, 0] * np.cos(np.deg2rad(best.values[0, 1]))
        span_m = 111.2e3 * np.hypot(east_m.std(), best.values[:, 1].std())
        for other in read[1:]:
            if other.labelled and not other.geographic:
                agrees = np.isclose(np.hypot(*other.values.std(axis=0)), span_m, rtol=0.02)
                local = np.abs(other.values).max() < 1e5
                if agrees and local or unit not in (None, "degrees"):
                    return other
    return best


def _same_places(one: Floats, other: Floats) -> bool:
    """Whether one is a projection of the other, which over a site is a linear map."""
    sites = [values - values.mean(axis=0) for values in (one, other)]
    for first, second in sites, sites[::-1]:
        rest = second - first @ np.linalg.lstsq(first, second)[0]
        if np.abs(rest).max() > 0.02 * np.abs(second).max():
            return False
    return True


def _has_values(table: _Table, pair: tuple[int, int]) -> bool:
    return any(_cell(row, i) != "" for _, row in table.rows for i in pair)


def _numbers(table: _Table, columns: list[int], usual_unit: str) -> Floats:
    cells: list[tuple[str, Cell]] = []
    for line, row in table.rows:
        for i in columns:
            cell = _cell(row, i)
            if usual_unit == "°" and (compass := re.fullmatch(r"([\d.,]+)°? ?([NESW])", str(cell))):
                cell = "-" * (compass[2] in "SW") + compass[1]
            cells.append((f"line {line}: {table.titles[i]}", cell))
    unit = "°" if usual_unit == "°" else table.units[columns[0]] or usual_unit
    return np.reshape(read_numbers(cells, table.sheet.delimiter, unit), (-1, len(columns)))


def _coordinates(table: _Table, pair: tuple[int, int], given: str | None) -> Positions:
    units = [table.units[i] for i in pair]
    if table.headings[pair[0]].axis == "latitude":
        raise InputError(
            "has the latitude first in network.position_columns; give east, then north"
        )
    geographic = table.headings[pair[0]].axis == "longitude" or set(units) <= DEGREES
    geographic = geographic or given == "degrees" and not any(units)
    values = _numbers(table, list(pair), "°" if geographic else "m")
    if not (geographic or given or any(units)):
        if table.titles[pair[0]] == GEOMETRY[0]:
            geographic = bool(
                (np.abs(values) <= (360, 90)).all() and np.ptp(values, axis=0).max() < 5
            )
        elif _like_degrees(values):
            raise InputError(
                "x and y look like longitude and latitude, or like km; "
                "set network.position_unit to degrees, km or m, or name the unit in the headings"
            )
    warnings = []
    if geographic and table.bare and not table.pair:
        past_90 = np.abs(values).max(axis=0) > 90  # which no latitude is
        values = values[:, ::-1] if past_90[1] else values
        if not past_90.any():
            warnings.append(
                "its columns have no names, and are read as longitude and then latitude; set "
                "network.position_columns to [2, 1] if the latitude is first, or to [1, 2]"
            )
    if geographic:
        if (outside := np.argwhere(np.abs(values) > (360, 90))).size:
            line, title = table.rows[outside[0, 0]][0], table.titles[pair[outside[0, 1]]]
            raise InputError(f"line {line}: {title} is out of range; give decimal degrees")
        return Positions(values, True, warnings=tuple(warnings))
    scale = [METRES.get(unit or given or "m", 1) for unit in units]
    labelled = bool(given or any(units))
    in_utm = "utm" in str(table.titles[pair[0]]).casefold()
    if not (labelled or in_utm) and np.abs(values).max() > 1e5:
        warnings.append(
            "its points are in a map projection, perhaps in feet, and are read as true metres; "
            "export them in degrees, or set network.position_unit to m or ft"
        )
    return Positions(values * scale, False, labelled, warnings=tuple(warnings))


def _like_degrees(values: Floats) -> bool:
    largest = np.sort(np.abs(values).max(axis=0))
    spread = np.ptp(values, axis=0).max()
    precise = not np.allclose(values, values.round(2), rtol=0, atol=1e-9)
    return bool((largest <= (90, 180)).all() and (0 < spread < 1 or precise and spread < 5))
