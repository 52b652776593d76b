"""Points from a Shapefile, a GeoPackage or KML, with their projection. It needs the extra `gis`."""

import re
import struct
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.core.errors import InputError
from cfpipe.inputs.features import GEOMETRY
from cfpipe.inputs.headings import Role, heading, role_among
from cfpipe.inputs.sheets import MAX_ROWS, Sheet, listed

MAX_GIS_MB = 200


def read_gis(path: Path, kind: str, role: Role, in_plane: bool) -> tuple[Sheet, tuple[str, ...]]:
    """As a table in degrees, or with `in_plane` in the file's own plane, and its warnings."""
    try:
        import pyogrio
        import pyproj
    except ImportError:
        raise InputError(
            f"this is a {kind}, which needs the extra gis; in cfpipe's folder, run: "
            "pip install '.[gis]'"
        ) from None
    if path.stat().st_size > MAX_GIS_MB * 1e6:
        raise InputError(f"is past the limit of {MAX_GIS_MB} MB for a {kind}; keep only the sites")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = [name for name, shape in pyogrio.list_layers(path) if shape]
            layer = _layer(layers, role)
            about, _, shapes, columns = pyogrio.raw.read(path, layer, max_features=MAX_ROWS + 1)
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        beside = ", with its .shx, .dbf and .prj beside it" if kind == "Shapefile" else ""
        raise InputError(f"cannot be read as a {kind} ({error}); export it again{beside}") from None
    points = np.array([_point(shape, i) for i, shape in enumerate(shapes, 1)]).reshape(-1, 3)
    titles, unit = list(GEOMETRY), ""
    said: tuple[str, ...] = ()
    if about["crs"] is None:
        said = (
            f"this {kind} names no projection; export it with one, or set network.position_unit",
        )
    else:
        crs = pyproj.CRS(about["crs"])
        metres = [axis.unit_conversion_factor for axis in crs.axis_info]
        unit = "ft" if not crs.is_geographic and np.isclose(metres[0], 0.3048, 1e-3) else ""
        if len(metres) == 3:  # it says what z is in
            titles[2], points[:, 2] = "geometry z (m)", points[:, 2] * metres[2]
        if not crs.is_geographic and (in_plane or not crs.is_projected):
            titles[:2], points[:, :2] = ["x_m", "y_m"], points[:, :2] * metres[0]
        else:  # a projection's metres are not true ones
            to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
            titles[:2] = "longitude", "latitude"
            points[:, :2] = np.transpose(to_degrees.transform(*points.T[:2]))
    # The geometry is the place, whatever coordinates the attributes repeat.
    kept = [
        i
        for i, name in enumerate(about["fields"])
        if heading(name).axis in ("", "height", "altitude")
    ]
    rows: list[list[Any]] = [[*titles, *about["fields"][kept]]]
    for i, (x, y, z) in enumerate(points.tolist()):
        values = (np.asarray(columns[j][i]).tolist() for j in kept)
        rows.append(
            [x, y, z if points[:, 2].any() else None, *(v if v == v else None for v in values)]
        )
    return replace(listed(rows), plane_unit=unit), said


def _layer(layers: list[str], role: Role) -> str:
    named = [name for name in layers if role_among(re.findall(r"[^\W_]+", name)) == role]
    if len(found := layers if len(layers) == 1 else named) != 1:
        raise InputError(
            f"has the layers {', '.join(layers[:8]) or 'none'}; keep one, or name one "
            f"{role.upper()}s"
        )
    return found[0]


def _point(shape: bytes | None, number: int) -> tuple[float, float, float]:
    """From well-known binary: a point, or a multipoint of one."""
    if shape:
        order = "<" if shape[0] else ">"
        (code,) = struct.unpack_from(f"{order}I", shape, 1)
        kind, has_z = (code & 0xFFFF) % 1000, code >> 31 or (code & 0xFFFF) // 1000 in (1, 3)
        if kind == 1:
            x, y, *z = struct.unpack_from(f"{order}{3 if has_z else 2}d", shape, 5)
            return x, y, z[0] if z else 0.0
        if kind == 4 and struct.unpack_from(f"{order}I", shape, 5) == (1,):
            return _point(shape[9:], number)
    raise InputError(f"feature {number} is not a single point; keep only the sites' points")
