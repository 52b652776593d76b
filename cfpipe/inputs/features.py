"""Points as GIS tools save them, turned into plain columns: GeoJSON, JSON records, and WKT."""

import json
import re
from typing import Any

from cfpipe.core.errors import InputError

Cell = str | float
#: The headings of a geometry's coordinates. Their values tell whether they are degrees.
GEOMETRY = ("geometry x", "geometry y", "geometry z")

_NUMBER = r"([+-]?[\d.]+(?:[eE][+-]?\d+)?)"
_WKT = re.compile(
    rf"(?i)(?:SRID=\d+;)?\s*(?:MULTI)?POINT\s*(ZM|Z|M)?\s*\(+\s*{_NUMBER}\s+{_NUMBER}"
    rf"(?:\s+{_NUMBER})?(?:\s+\S+?)?\s*\)+"
)
# Open-data portals write "(latitude, longitude)" in one cell.
_PAIR = re.compile(r"\(?\s*([+-]?\d{1,2}\.\d{3,})\s*,\s*([+-]?\d{1,3}\.\d{3,})\s*\)?")


def point_in(cell: Cell) -> list[Cell] | None:
    """x, y and z (or nothing) of a cell that holds a whole point."""
    if not isinstance(cell, str):
        return None
    try:
        if found := _WKT.fullmatch(cell):
            has_z = found[4] and (found[1] or "").upper() != "M"
            return [float(found[2]), float(found[3]), float(found[4]) if has_z else ""]
        if found := _PAIR.fullmatch(cell):
            return [float(found[2]), float(found[1]), ""]
    except ValueError:
        pass
    return None


def json_rows(text: str) -> list[list[Any]]:
    """A header and a row for each point."""
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError:  # one feature a line
            document = [json.loads(line.strip("\x1e")) for line in text.split("\n") if line.strip()]
        items = document.get("features", [document]) if isinstance(document, dict) else document
        if all(isinstance(item, list) for item in items):
            return items
        records = [record for i, item in enumerate(items, 1) for record in _records(item, i)]
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, KeyError, RecursionError):
        raise InputError("is not valid GeoJSON; export the sites again, as points") from None
    headings = list(dict.fromkeys(key for record in records for key in record))[:500]
    return [headings, *([record.get(key) for key in headings] for record in records)]


def _records(item: dict[str, Any], number: int) -> list[dict[str, Any]]:
    if "geometry" not in item and "coordinates" not in item:
        return [item]
    geometry, properties = item.get("geometry", item) or {}, item.get("properties") or {}
    if geometry.get("type") not in ("Point", "MultiPoint"):
        kind = geometry.get("type", "no geometry")
        raise InputError(f"feature {number} has {kind}, not a point; keep only the sites' points")
    points = [geometry["coordinates"]] if geometry["type"] == "Point" else geometry["coordinates"]
    return [properties | dict(zip(GEOMETRY, point, strict=False)) for point in points]
