"""The cells of a CSV or Excel file, in each way that it might be read."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

from cfpipe.core.errors import InputError
from cfpipe.inputs.files import decode, read_bytes

MAX_SIZE_MB = 20
MAX_ROWS = 100_000
_MAX_COLUMNS = 500

Cell = str | float


@dataclass(frozen=True)
class Sheet:
    """Rows with their line numbers. A worksheet has a `title`, and text has a `delimiter`."""

    rows: list[tuple[int, list[Cell]]]
    title: str = ""
    delimiter: str = ""


def read_sheets(path: Path) -> list[Sheet]:
    """A workbook's visible sheets, or a text file split at each usual delimiter."""
    data = read_bytes(path, MAX_SIZE_MB)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or protected Excel file; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data)
    lines = decode(data).split("\n")
    if len(lines) > MAX_ROWS:
        raise InputError(f"{path}: more than {MAX_ROWS} rows; keep only the sites")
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


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).replace("\u200b", "").strip()


def _workbook(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > 10e6 * MAX_SIZE_MB:
            raise ValueError(f"it unpacks to {unpacked / 1e6:.0f} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = []
            for sheet in book.worksheets:
                if sheet.sheet_state != "visible":
                    continue
                sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows
                rows = []
                for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    rows.append((line, [_cell(value) for value in row[:_MAX_COLUMNS]]))
                sheets.append(Sheet(rows, title=sheet.title))
        return sheets
    except Exception as error:  # openpyxl passes on those of zipfile and of the XML parser
        raise InputError(
            f"{path}: cannot be read as an Excel workbook ({error}); save it as .xlsx or CSV"
        ) from None
