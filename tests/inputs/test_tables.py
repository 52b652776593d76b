import numpy as np
import openpyxl
import pytest

import cfpipe
from cfpipe.core.errors import InputError
from cfpipe.inputs.tables import read_positions

SITES = [[12.5, 40.0], [1300.25, -7.0], [88.0, 950.5]]
CLEAN = "x,y\n12.5,40\n1300.25,-7\n88,950.5\n"
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": b"X;Y\n12,5;40\n1300,25;-7\n88;950,5\n",
    "grouped digits": b"sep=;\nX;Y\n12,5;40\n1.300,25;-7\n88;950,5\n",
    "quoted decimal commas": b'x,y\n"12,5",40\n"1300,25",-7\n88,"950,5"\n',
    "title, extra columns, empty rows": (
        "Sites in Malmö, 2024\n\nName,Y (m),note,X (m)\nA,40,,12.5\n,,,\n\nB,-7,roof,1300.25\n"
        "C,950.5,,88\nTotal,983.5,,1400.75\n\nSurveyed in May\n"
    ).encode("cp1252"),
    "kilometres": b"x_km,y_km\n0.0125,0.04\n1.30025,-0.007\n0.088,0.9505\n",
    "a row of units": b"x,y\nm,m\n12.5,40\n1300.25,-7\n88,950.5\n",
    "no header": CLEAN[4:].encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it(tmp_path, form):
    (tmp_path / "sites.csv").write_bytes(SAVED[form])
    np.testing.assert_allclose(read_positions(tmp_path / "sites.csv").values, SITES)


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Sites")
    for row in (
        ["Survey"],
        [],
        ["id", "X", "Y"],
        [1, "12,5", 40],
        [],
        [2, "1\N{NO-BREAK SPACE}300,25", -7],
        [3, *SITES[2]],
    ):
        sheet.append(row)
    book.save(tmp_path / "sites.xlsx")
    np.testing.assert_allclose(read_positions(tmp_path / "sites.xlsx").values, SITES)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "sites.xlsx")
    with pytest.raises(InputError, match="'Sites' and 'Sites Copy' all hold positions"):
        read_positions(tmp_path / "sites.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n12,5,40,2\n", "line 2 has more cells .* decimal commas"),
        ("x;y\n1.300;40\n950;20\n", "line 2: x '1.300' is ambiguous"),
        ('x,y\n"1,300",40\n', "line 2: x '1,300' is ambiguous"),
        ("x;y\n1.5;40\n2,5;20\n", "line 2: x has a decimal point, but line 3: x a decimal comma"),
        ("name,x,y\nA,1,20\nB,,\n", "line 3: x is empty"),
        ("x,y\n1,n/a\n", "line 2: y 'n/a' is not a number"),
        ("x,y\n1,nan\n", "line 2: y 'nan' is not a number"),
        ("x,y,X\n1,2,3\n", "two columns for x"),
        ("x,y\n13.4012,52.5203\n13.4075,52.5231\n", "look like longitude and latitude"),
        ("lat,lon\n152.5,13.4\n", "line 2: lat is out of range"),
        ("a,b,c\n1,2,3\n", "no header with the columns x and y"),
        ("x,y\n", "no rows"),
        ("", "no header"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "sites.csv").write_text(text)
    with pytest.raises(InputError, match=f"sites.csv: .*{message}"):
        read_positions(tmp_path / "sites.csv")


def network(tmp_path, text, setup=0, **keys):
    (tmp_path / "aps.csv").write_text(text)
    config = {"network": {"ap_positions": tmp_path / "aps.csv", **keys}}
    return cfpipe.network_statistics(config, setup).network


def test_a_site_need_not_start_at_zero_and_its_ues_are_drawn_afresh(tmp_path):
    far = "x,y\n" + "".join(f"{x + 390000},{y + 5820000}\n" for x, y in SITES)
    local, shifted = network(tmp_path, CLEAN), network(tmp_path, far)
    np.testing.assert_allclose(shifted.gain_db, local.gain_db, atol=1e-6)
    assert (local.ue_position_m >= np.min(SITES, axis=0)).all()
    assert (local.ue_position_m <= np.max(SITES, axis=0)).all()
    other = network(tmp_path, CLEAN, setup=1)
    assert other.ap_position_m.tolist() == SITES
    assert not np.allclose(other.ue_position_m, local.ue_position_m)


def test_a_site_wraps_around_only_when_asked(tmp_path):
    plain = network(tmp_path, CLEAN, side_m=1400)
    wrapped = network(tmp_path, CLEAN, side_m=1400, wrap_around=True)
    assert (wrapped.gain_db - plain.gain_db).max() > 10
    with pytest.raises(InputError, match="network.side_m: the sites span 1288 m"):
        network(tmp_path, CLEAN, wrap_around=True)


def test_latitude_and_longitude_are_projected(tmp_path):
    aps = network(tmp_path, "Latitude,Longitude\n60,10\n60.01,10\n").ap_position_m
    np.testing.assert_allclose(aps, [[0, 0], [0, 1114.1]], atol=0.1)
