"""The cells of a CSV, Excel or GeoJSON file, in each way that it might be read."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass, replace

import numpy as np

from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError
from cfpipe.inputs.archives import ZIP
from cfpipe.inputs.features import Cell, json_rows
from cfpipe.inputs.files import decode
from cfpipe.inputs.headings import role_among
from cfpipe.inputs.kinds import refuse_foreign, require_text
from cfpipe.inputs.numbers import is_number

MAX_SIZE_MB = 20
MAX_ROWS = 100_000
_MAX_COLUMNS = 10_001
_MAX_WORKBOOK_MB = 200
#: A spreadsheet's errors begin with # too, but stand in the place of a value.
_COMMENT = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)|%|sep="
_DEFAULT_HEADING = r"(?i)(v|var|x|col|column|field|unnamed:)[ _]?\d+"
_TOTAL = r"(?i)(grand |sub|row |column )?(totals?|sum(me)?|gesamt|mean|average|avg|median)"
#: These may be names too, so they count only beside another of either kind.
_STATISTIC = r"(?i)min(imum)?|max(imum)?|std(ev)?|count|\d+%"
#: Strict OOXML differs from the usual kind, which alone openpyxl reads, in these names.
_STRICT = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}

#: A line number, and the cells of that line.
Row = tuple[int, list[Cell]]


@dataclass(frozen=True)
class Sheet:
    """Rows with their line numbers. A worksheet has a `title`, and text has a `delimiter`.

    One that `is_array` has no labels. `plane_unit` is that of a GIS file's own projection.
    """

    rows: list[Row]
    title: str = ""
    delimiter: str = ""
    is_array: bool = False
    plane_unit: str = ""


def sheets_in(data: bytes) -> list[Sheet]:
    """A workbook's visible sheets, or a text file split at each usual delimiter."""
    refuse_foreign(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or protected Excel file; save it as .xlsx or CSV")
    if data.startswith(ZIP):
        return _workbook(data)
    require_text(data)
    whole = decode(data)
    if re.match(r'[\s\x1e]*(\{\s*"|\[\s*[\[{])', whole):
        return [listed(json_rows(whole))]
    if whole.count("\n") >= MAX_ROWS:
        raise InputError(f"more than {MAX_ROWS} rows; keep only the sites")
    lines = whole.split("\n")
    sheets = []
    for delimiter in ";\t|, ":
        text = [re.sub(r"\s+", " ", line.strip()) for line in lines] if delimiter == " " else lines
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [_cell(cell) for cell in row]) for row in reader]
        except csv.Error:
            continue
        sheets.append(Sheet(rows, delimiter=delimiter))
    return sheets


def listed(rows: list[list[object]]) -> Sheet:
    if len(rows) > MAX_ROWS:
        raise InputError(f"more than {MAX_ROWS} rows; keep only the sites")
    return Sheet([(line, [_cell(value) for value in row]) for line, row in enumerate(rows, 1)])


def site_sheet(values: Array) -> Sheet:
    """From x + jy, or from a row or a column for each site."""
    if values.dtype.kind == "c" and values.size == max(values.shape, default=1):
        values = np.column_stack([values.real.ravel(), values.imag.ravel()])
    if values.ndim != 2 or values.size > 3 * MAX_ROWS or values.dtype.kind == "c":
        raise InputError(f"has the shape {values.shape}; save a row for each site")
    values = values.T if values.shape[1] > 4 and len(values) == 3 else values
    return replace(listed(values.tolist()), is_array=True)


def totals(labels: list[Cell]) -> list[bool]:
    """Which of these labels, of rows or of columns, are those of a total or a statistic."""
    words = [re.sub(r" ?(\(.*\)|:)$", "", str(label)) for label in labels]
    found = [bool(re.fullmatch(f"{_TOTAL}|{_STATISTIC[4:]}", word)) for word in words]
    return found if sum(found) > 1 else [bool(re.fullmatch(_TOTAL, word)) for word in words]


def data_rows(rows: list[Row], header: list[Cell]) -> list[Row]:
    """The rows below a header, without empty ones, notes, totals and repeats of that header."""
    filled = [[str(cell) for cell in cells if cell != ""] or [""] for _, cells in rows]
    kept, after_gap = [], False
    for row, texts, is_total in zip(rows, filled, totals([x[0] for x in filled]), strict=True):
        prose = len(texts[0].split()) > 2 or len(texts) == 1 and (after_gap or texts[0][:1] == "#")
        is_note = prose and not any(map(is_value, texts))
        if texts == [""] or is_total or is_note or row[1] == header:
            after_gap = after_gap or texts == [""]
        else:
            kept.append(row)
            after_gap = False
    return kept


def numbered(labels: list[Cell]) -> list[int]:
    """From 0: in the order of their values if all are numbers, and else as they first appear."""
    order = list(dict.fromkeys(labels))
    if all(re.fullmatch(r"-?\d+(\.\d*)?", str(label)) for label in order):
        order.sort(key=float)
    index = {label: i for i, label in enumerate(order)}
    return [index[label] for label in labels]


def filled_rows(sheet: Sheet) -> list[Row]:
    """Any titles and header, and the `data_rows`. Comments and empty margins are left out."""
    rows = []
    for line, cells in sheet.rows:
        end = max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)
        if not (end and re.match(_COMMENT, str(cells[0]))):
            rows.append((line, cells[:end]))
    start = next((i for i, row in enumerate(rows) if any(map(is_value, row[1]))), len(rows))
    above = [row for row in rows[:start] if row[1]]
    rows = above + data_rows(rows[start:], above[-1][1] if above else [])
    margin = min((next(i for i, c in enumerate(cells) if c != "") for _, cells in rows), default=0)
    return [(line, cells[margin:]) for line, cells in rows]


def is_value(cell: Cell) -> bool:
    text = str(cell).removesuffix("dB").strip()
    return is_number(text) or bool(re.fullmatch(r"(?i)\W?(inf(inity)?|nan)", text))


def _is_measured(text: str) -> bool:
    """A value that would not number a column."""
    return is_value(text) and not text.isdigit()


def without_labels(sheet: Sheet, only_default: bool) -> tuple[list[Row], tuple[str, ...]]:
    """The rows without a header and an index, and a warning if the first row could be either.

    With `only_default`, a header must be one that pandas, R or MATLAB writes by itself.
    """
    rows, unsure = filled_rows(sheet), []
    while not only_default and len(rows) > 2 and not any(map(is_value, rows[0][1] + rows[1][1])):
        rows = rows[1:]  # a title
    if len(rows) < 2 or sheet.is_array:
        return rows, ()
    (line, first), body = rows[0], rows[1:]
    texts = [str(cell).removesuffix(".0") if isinstance(cell, float) else cell for cell in first]
    indexed = texts[0].casefold() in ("", "index", "unnamed: 0")
    if not only_default and texts[0] == "" and all(map(_is_measured, texts[1:])):
        return rows, ()  # a row of values that lacks its first
    texts = texts[indexed:]
    counted = len(texts) > 1 and texts == [str(i) for i in range(len(texts))]
    named = all(re.fullmatch(_DEFAULT_HEADING, text) for text in texts)
    plain = (f"{c:g}" if isinstance(c, float) else c for _, row in body for c in row)
    if (
        counted
        and not indexed
        and only_default
        and all(re.fullmatch(r"[+-]?\d+", c) for c in plain)
    ):
        counted = False
        unsure.append(
            f"line {line} is read as a site, but may be the header that pandas writes; "
            "put x,y above the sites, or in its place"
        )
    if counted or named or not only_default and (indexed or not any(map(is_value, texts))):
        corner = not only_default and role_among(re.findall("[a-z]+", texts[0].casefold()))
        indexed = indexed or len(body[0][1]) == len(first) + 1
        rows, indexed = body, indexed or bool(corner and not re.search(r"\d", texts[0]))
    if indexed or not only_default and not any(is_value(cells[0]) for _, cells in rows):
        rows = [(line, cells[1:]) for line, cells in rows]
    return rows, tuple(unsure)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).replace("\u200b", "").strip()


def _transitional(archive: zipfile.ZipFile) -> io.BytesIO:
    plain = io.BytesIO()
    with zipfile.ZipFile(plain, "w") as target:
        for name in archive.namelist():
            content = archive.read(name).replace(b' conformance="strict"', b"")
            for strict, usual in _STRICT.items():
                content = content.replace(
                    b"http://purl.oclc.org/ooxml/" + strict,
                    b"http://schemas.openxmlformats.org/" + usual,
                )
            target.writestr(name, content)
    return plain


def _workbook(data: bytes) -> list[Sheet]:
    try:
        stream = io.BytesIO(data)
        archive = zipfile.ZipFile(stream)
        if (
            size_mb := sum(entry.file_size for entry in archive.infolist()) / 1e6
        ) > _MAX_WORKBOOK_MB:
            raise ValueError(
                f"it unpacks to {size_mb:.0f} MB, past the limit of {_MAX_WORKBOOK_MB} MB"
            )
        import openpyxl

        if any(
            b"purl.oclc.org" in archive.read(n)
            for n in archive.namelist()
            if n.endswith("workbook.xml")
        ):
            stream = _transitional(archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = []
            for sheet in book.worksheets:
                if sheet.sheet_state != "visible":
                    continue
                sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows
                rows: list[Row] = []
                for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    if any(value is not None for value in row) or rows and rows[-1][1]:
                        cells = [_cell(value) for value in row[:_MAX_COLUMNS]]
                        rows.append((line, cells if any(cell != "" for cell in cells) else []))
                    if len(rows) > MAX_ROWS:
                        raise ValueError(f"it has more than {MAX_ROWS} rows")
                sheets.append(Sheet(rows, title=sheet.title))
        return sheets
    except Exception as error:  # openpyxl passes on those of zipfile and of the XML parser
        raise InputError(
            f"cannot be read as an Excel workbook ({error}); save it as .xlsx or CSV"
        ) from None
