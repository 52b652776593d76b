"""Site tables as pandas, NumPy, GIS tools and open-data portals write them."""

import gzip
import io
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from cfpipe.core.errors import InputError
from cfpipe.inputs.tables import read_positions
from cfpipe.study.loading import load_study

METRES = np.array([[204.7, 163.7], [380.2, 219.8], [57.7, 11.0], [379.5, 301.4]])
DEGREES = np.array([-73.4, 41.2]) + METRES / 1e5


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def saved(write, *arguments, **options):
    write(data := io.BytesIO(), *arguments, **options)
    return data.getvalue()


def strict(workbook):
    archive, base = zipfile.ZipFile(io.BytesIO(workbook)), b"http://schemas.openxmlformats.org/"
    return zipped(
        {
            name: archive.read(name)
            .replace(
                base + b"spreadsheetml/2006/main", b"http://purl.oclc.org/ooxml/spreadsheetml/main"
            )
            .replace(
                base + b"officeDocument/2006/relationships",
                b"http://purl.oclc.org/ooxml/officeDocument/relationships",
            )
            for name in archive.namelist()
        }
    )


def table(header, row, values):
    return (
        header + "\n" + "".join(row.format(*xy, i=i) + "\n" for i, xy in enumerate(values))
    ).encode()


def features(values):
    points = [{"type": "Point", "coordinates": list(xy)} for xy in values]
    listed = [{"type": "Feature", "properties": {"x": 1, "y": 2}, "geometry": x} for x in points]
    return json.dumps({"type": "FeatureCollection", "features": listed}, indent=1).encode()


PLAIN, NAMED = pd.DataFrame(METRES), pd.DataFrame(METRES, columns=["x", "y"])
IN_METRES = {
    "pandas": saved(PLAIN.to_csv),
    "pandas without its index": saved(PLAIN.to_csv, index=False),
    "pandas without its header": saved(PLAIN.to_csv, header=False),
    "pandas with names": saved(NAMED.to_csv),
    "pandas to Excel": saved(PLAIN.to_excel),
    "pandas to JSON": saved(NAMED.to_json, orient="records"),
    "R": table('"","V1","V2"', '"{i}",{},{}', METRES),
    "savetxt": saved(np.savetxt, METRES),
    "savetxt with a header": saved(np.savetxt, METRES, header="x y"),
    "savetxt with a row for each axis": saved(np.savetxt, METRES.T, delimiter=","),
    "npy": saved(np.save, METRES),
    "gzip": gzip.compress(saved(NAMED.to_csv)),
    "zip": zipped({"__MACOSX/._a.csv": "", "README.txt": "", "data/a.csv": saved(NAMED.to_csv)}),
    "Strict OOXML": strict(saved(NAMED.to_excel)),
    "affixes": table("id,POINT_Y,siteX_old,POINT_X", "{i},{1},0,{0}", METRES),
    "units": table("Xkm;posY [km]", "{};{}", METRES / 1e3),
    "WKT": table("WKT,name", '"POINT Z ({} {} 5)",a', METRES),
    "empty degrees": table("lat,lon,x,y", ",,{},{}", METRES),
    "roles": table("Role,x,y\nuser 1,0,0", "Access Point,{},{}", METRES),
    "roles side by side": table("ue_x,ue_y,ap_x,ap_y", "1,2,{},{}", METRES) + b"3,4,,\n",
}
IN_DEGREES = {
    "beside feet": table("ID,X,Y,Latitude,Longitude", "{i},98767{i}.6,21053{i}.1,{1},{0}", DEGREES),
    "prefixed": table("site_id,SiteLat,SiteLon,Location (lat/long)", "{i},{1},{0},x", DEGREES),
    "suffixed": table("LAT_DD\tLONG_DD\tlong name", "{1}\t{0}\ta", DEGREES),
    "compass": table("lat,lon", "{1}N,{0}W", np.abs(DEGREES)),
    "GeoJSON": features(DEGREES),
    "WKT": table("id,the_geom", "{i},POINT ({} {})", DEGREES),
    "WKT alone": table("geometry", "POINT({} {})", DEGREES),
    "one cell": table("name,Location", 'a,"({1:.6f}, {0:.6f})"', DEGREES),
}


@pytest.mark.parametrize(
    ("forms", "form"),
    [(x, form) for x in (IN_METRES, IN_DEGREES) for form in x],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_each_kind_gives_the_same_sites(tmp_path, forms, form):
    (tmp_path / "sites").write_bytes(forms[form])
    sites = read_positions(tmp_path / "sites")
    assert (sites.geographic, sites.warnings) == (forms is IN_DEGREES, ())
    np.testing.assert_allclose(sites.values, DEGREES if sites.geographic else METRES, rtol=1e-12)


def study(tmp_path, content, **keys):
    (tmp_path / "sites.csv").write_bytes(content)
    return load_study(
        [], [{"preset": "authors", "network": {"ap_positions": tmp_path / "sites.csv", **keys}}]
    )


@pytest.mark.parametrize(
    ("content", "warning", "keys", "expected"),
    [
        (
            table("x,y", "{},{}", (METRES / 1e2).round(2)),
            "spans only 3.22 m, .* km",
            {"position_unit": "km"},
            (METRES / 1e2).round(2) * 1e3,
        ),
        (
            table("x,y", "{},{}", METRES.repeat(3, 0)),
            "12 rows repeat 4",
            {"repeated_sites": "merge"},
            METRES,
        ),
        (
            table("x,y,z", "{},{},7", METRES),
            "heights in its column z",
            {"use_heights": False},
            METRES,
        ),
        (
            table("g", "POINT ({} {})", METRES + 1e6),
            "map projection",
            {"position_unit": "ft"},
            (METRES + 1e6) * 0.3048,
        ),
    ],
    ids=["km", "sectors", "heights", "projection"],
)
def test_a_warning_names_the_key_that_settles_it(tmp_path, content, warning, keys, expected):
    (said,) = study(tmp_path, content).warnings
    assert re.search(f"sites.csv: .*{warning}.* network.{next(iter(keys))}", said)
    settled = study(tmp_path, content, **keys)
    assert settled.warnings == []
    np.testing.assert_allclose(settled.points[0].source.given["ap_position_m"], expected)


@pytest.mark.parametrize("seed", range(40))
def test_a_site_in_any_shape_comes_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    aps, ues = (
        rng.uniform(0, 900, (rng.integers(2, 9), 2)).round(2),
        rng.uniform(0, 900, (3, 2)).round(2),
    )
    unit, scale = [("", 1), (" (m)", 1), ("_km", 1e3), (" [ft]", 0.3048)][rng.integers(4)]
    x, y = [("x", "y"), ("Easting", "Northing"), ("pos_x", "pos_y"), ("nodeX", "nodeY")][
        rng.integers(4)
    ]
    both = np.vstack([aps, ues]) / scale
    columns = {
        x + unit: both[:, 0],
        y + unit: both[:, 1],
        "id": np.arange(len(both)),
        "note": "on a roof",
    }
    frame = pd.DataFrame(columns | {"type": ["AP"] * len(aps) + ["UE"] * 3})
    frame = frame[rng.permutation(frame.columns)]
    index, marks = bool(rng.integers(2)), [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
    content = saved(frame.to_csv, index=index, sep=marks[0], decimal=marks[1], float_format="%.7f")
    content = [
        content,
        gzip.compress(content),
        zipped({"a.csv": content}),
        saved(frame.to_excel, index=index),
    ][rng.integers(4)]
    found = study(tmp_path, content, ue_positions=tmp_path / "sites.csv")
    assert found.warnings == []
    for name, expected in ("ap_position_m", aps), ("ue_position_m", ues):
        np.testing.assert_allclose(found.points[0].source.given[name], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": "", "b.csv": ""}), "holds a.csv, b.csv; keep one"),
        (gzip.compress(b"x,y\n1,2\n")[:-9], "cannot be unpacked"),
        (features(DEGREES).replace(b"Point", b"LineString", 1), "feature 1 has LineString"),
        (b"type,x,y\nAP,1,2\nUE,3,4\nrelay,5,6\n", "line 4: 'relay' is neither AP nor UE"),
        (b"old_x,old_y,new_x,new_y\n1,2,3,4\n", "two columns for x"),
    ],
    ids=["two files", "cut", "line", "role", "two pairs"],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"sites.csv: .*{message}"):
        study(tmp_path, content)
