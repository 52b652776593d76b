"""The readers weigh all the data, name every candidate, and say what they cannot know."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import yaml
from helpers import normal, run, small

import cfpipe
from cfpipe.core.errors import InputError
from cfpipe.driver.inspecting import inspection_lines
from cfpipe.study.loading import load_study

RNG = np.random.default_rng(0)
GAIN_DB = RNG.normal(-12, 8, (6, 4)).round(2)
PLACES = RNG.uniform(0, 200, (5, 3, 2)).round(1)  # (step, ue, axis)


def read(**network):
    study = load_study([], [{"preset": "authors", "network": network}])
    return study.points[0].source, " ".join(study.warnings)


def gains_table():
    return pd.DataFrame(GAIN_DB, [f"AP{i}" for i in range(6)], [f"UE{i}" for i in range(4)])


TABLES = {
    "a total": lambda t: pd.concat([t, t.sum().to_frame("Total (dB)").T]).to_csv(),
    "statistics": lambda t: pd.concat([t, t.agg(["min", "max"])]).to_csv(sep=";", decimal=","),
    "a column of means": lambda t: t.assign(Mean=t.mean(axis=1)).to_csv(),
    "notes": lambda t: t.assign(notes=["seen", "", "moved twice", "", "", "ok"]).to_csv(),
    "dates": lambda t: t.assign(measured="2026-01-05").to_csv(),
    "two labels": lambda t: t.assign(floor="upper")[["floor", *t]].to_csv(),
    "a footnote": lambda t: t.to_csv() + "\nMeasured in the main hall\n",
    "a repeated header": lambda t: t[:3].to_csv() + t[3:].to_csv(),
    "units": lambda t: t.map("{} dB".format).to_csv(),
    "links and a total": lambda t: (
        t.rename_axis(index="ap", columns="ue").stack().rename("gain_db").to_csv() + "Sum,,-9\n"
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_gains_may_have_what_one_of_sites_may(tmp_path, name):
    (tmp_path / "g.csv").write_text(TABLES[name](gains_table()))
    source, said = read(file=tmp_path / "g.csv")
    np.testing.assert_array_equal(source.variables["gain_db"][0], GAIN_DB)
    assert not said


def test_a_ue_without_numbers_is_not_taken_for_notes(tmp_path):
    gains_table().assign(UE2="blocked").to_csv(tmp_path / "g.csv")
    with pytest.raises(InputError, match="'blocked' is not a number"):
        read(file=tmp_path / "g.csv")


@pytest.mark.parametrize(
    ("gains", "message"),
    [
        (np.vstack([GAIN_DB, GAIN_DB.sum(axis=0)]), "last AP is a statistic"),
        (np.column_stack([GAIN_DB, GAIN_DB.mean(axis=1).round(2)]), "last UE is a statistic"),
        (np.vstack([GAIN_DB, GAIN_DB.max(axis=0).round()]), "last AP is a statistic"),
        (np.where([1, 0, 0, 0], 0, GAIN_DB - 94), "6 gains are exactly 0 dB"),
        (np.where([1, 0, 0, 0], -1, 10 ** (GAIN_DB / 10)), "look linear"),
        (np.where(GAIN_DB.max() == GAIN_DB, -45, GAIN_DB - 94), "not yet divided by the noise"),
        (np.where(GAIN_DB.max() == GAIN_DB, 25, 60 - GAIN_DB), "look like a path loss"),
        (np.where(GAIN_DB.max() == GAIN_DB, -1, 10 ** (GAIN_DB / 10)), "look linear"),
    ],
)
def test_one_odd_value_does_not_hide_what_the_others_show(tmp_path, gains, message):
    np.savez(tmp_path / "g.npz", gainOverNoisedB=gains)
    assert message in read(file=tmp_path / "g.npz")[1]


def test_every_candidate_is_named(tmp_path):
    like_r = np.tile(np.eye(2)[..., None, None], (6, 4))
    scipy.io.savemat(tmp_path / "w.mat", {"gain_db": GAIN_DB, "A": like_r, "B": like_r})
    assert "A or B looks like R" in read(file=tmp_path / "w.mat")[1]
    x, y, *others = RNG.uniform(0, 200, (6, 9))
    names = "depot_x", "depot_y", "hub_x", "hub_y"
    pd.DataFrame({"x": x, "y": y} | dict(zip(names, others, strict=True))).to_csv(
        tmp_path / "s.csv"
    )
    assert "depot_x and depot_y, and hub_x and hub_y" in read(ap_positions=tmp_path / "s.csv")[1]


def test_positions_follow_the_order_of_the_gains(tmp_path):
    """With three setups of three coordinates, the shape alone fits either order."""
    places = RNG.uniform(0, 99, (3, 6, 3))
    np.savez(tmp_path / "n.npz", gain_db=np.tile(GAIN_DB, (3, 1, 1)), ap_pos=places)
    source, _ = read(file=tmp_path / "n.npz", axes=["setup", "ap", "ue"])
    np.testing.assert_array_equal(source.variables["ap_position_m"], places[..., :2])


def test_samples_of_a_planar_array_with_gaps(tmp_path):
    h = 0.1 * normal(RNG, 3, 2, 4, 30, 3)  # (ue, row, ap, sample, column)
    whole = h.transpose(2, 0, 3, 1, 4).reshape(4, 3, 30, 6)
    expected = np.einsum("lksa,lksb->lkab", whole, whole.conj()) / 30
    expected[2, 1] = whole[2, 1, 1:].T @ whole[2, 1, 1:].conj() / 29
    h[1, 0, 2, 0, 1] = np.nan
    np.save(tmp_path / "h.npy", h)
    source, said = read(file=tmp_path / "h.npy", axes=["ue", "antenna", "ap", "sample", "antenna"])
    np.testing.assert_allclose(source.variables["correlation"][0], expected)
    assert "NaN in 1 of its samples" in said


@pytest.mark.parametrize(("east", "is_doubtful"), [(12, True), (-122, False)])
@pytest.mark.parametrize("order", [[1, 2], [2, 1]])
def test_bare_degrees_in_either_order(tmp_path, east, order, is_doubtful):
    degrees = PLACES[0] / 1e5 + [east, 57]
    pd.DataFrame(degrees, columns=["lon", "lat"]).to_csv(tmp_path / "clean.csv")
    np.savetxt(tmp_path / "bare.txt", degrees[:, np.subtract(order, 1)])
    expected = read(ap_positions=tmp_path / "clean.csv")[0].positions
    bare = {"ap_positions": tmp_path / "bare.txt", "position_unit": "degrees"}
    source, said = read(**bare)
    assert ("if the latitude is first" in said) == is_doubtful
    assert is_doubtful or np.allclose(source.positions, expected)
    source, said = read(**bare, position_columns=order)
    assert not said and np.allclose(source.positions, expected)


@pytest.mark.parametrize(
    ("header", "unit", "metres", "is_doubtful"),
    [
        ("x_ft,y_ft,z", None, 0.3048, True),
        ("x_ft,y_ft,height", None, 1, True),
        ("x_ft,y_ft,height", "ft", 0.3048, False),
        ("x_ft,y_ft,z_m", None, 1, False),
        ("x_km,y_km,z", None, 1, False),
    ],
)
def test_the_unit_of_heights(tmp_path, header, unit, metres, is_doubtful):
    (tmp_path / "s.csv").write_text(f"{header}\n0,0,30\n300,100,20\n")
    source, said = read(ap_positions=tmp_path / "s.csv", use_heights=True, height_unit=unit)
    np.testing.assert_allclose(source.given["ap_height_m"], np.multiply([30, 20], metres))
    assert ("network.height_unit" in said) == is_doubtful


@pytest.mark.parametrize(("crs", "is_doubtful"), [("EPSG:2263", True), ("EPSG:2263+6360", False)])
def test_a_gis_height_in_feet(tmp_path, crs, is_doubtful):
    pyogrio = pytest.importorskip("pyogrio")
    points = [[987000, 212000, 30], [987500, 212400, 20]]
    shapes = np.array([b"\x01\xe9\x03\0\0" + np.array(x, "<f8").tobytes() for x in points], object)
    pyogrio.raw.write(tmp_path / "s.gpkg", shapes, [], [], geometry_type="Point Z", crs=crs)
    source, said = read(ap_positions=tmp_path / "s.gpkg", use_heights=True)
    np.testing.assert_allclose(source.given["ap_height_m"], [9.144, 6.096], rtol=1e-5)
    assert ("network.height_unit" in said) == is_doubtful


def walk(step="time", user="user"):
    index = pd.MultiIndex.from_product([[0.5, 2, 4, 9, 10], list("abc")], names=[step, user])
    return pd.DataFrame(PLACES.reshape(-1, 2), index, ["x_m", "y_m"]).reset_index()


@pytest.mark.parametrize(("step", "named"), [("time_s", "time_s,"), ("Schritt", "Schritt or user")])
def test_a_table_of_several_networks(tmp_path, step, named):
    walk(step).sort_values(["user", step], ascending=[True, False]).to_csv(tmp_path / "w.csv")
    table = {"ue_positions": tmp_path / "w.csv"}
    assert f"5 networks or steps in time; set network.setup_column to {named}" in read(**table)[1]
    source, said = read(**table, setup_column=False)
    assert not said and len(source.positions) == 15
    config = small(schemes=["P-LSFD"], network=table | {"setup_column": step.upper()})
    topology = cfpipe.simulate(config)["default/topology"]
    np.testing.assert_array_equal(topology.ue_position_m, PLACES)


def test_one_table_may_have_fixed_aps_and_moving_ues(tmp_path):
    aps = pd.DataFrame({"kind": "AP", "x_m": [0, 90], "y_m": [50, 7]})
    pd.concat([aps, walk().assign(kind="UE")]).to_csv(path := tmp_path / "w.csv")
    source, said = read(ap_positions=path, ue_positions=path, setup_column="time")
    assert not said and source.given["ap_position_m"].shape == (2, 2)
    np.testing.assert_array_equal(source.by_setup["ue_position_m"], PLACES)
    with pytest.raises(InputError, match="no position table has values in a column tiem"):
        read(ue_positions=path, setup_column="tiem")
    walk()[:-1].to_csv(path)
    with pytest.raises(InputError, match="2 rows where time is 10.0, and 3 where it is 0.5"):
        read(ue_positions=path, setup_column="time")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(time=t.time + np.arange(15) / 99), "its column user names only 3"),
        (
            lambda t: t[:3].assign(
                x_m=[1, None, 2], y_m=[1, None, 2], user="b", time="North car park"
            )[["time", "x_m", "y_m"]],
            "line 3 is taken for a note",
        ),
        (
            lambda t: pd.concat([t[["x_m", "y_m"]], t[["x_m", "y_m"]].agg(["sum"])]),
            "its last row is the sum",
        ),
    ],
)
def test_what_may_be_misread_in_a_site_table_is_said(tmp_path, change, message):
    change(walk()).to_csv(tmp_path / "w.csv", index=False)
    assert message in read(ue_positions=tmp_path / "w.csv")[1]


def test_several_networks_are_not_read_as_one_matrix(tmp_path):
    (tmp_path / "stacked.csv").write_text(gains_table().to_csv() * 2)
    steps = {0: gains_table().reset_index(drop=True), 1: gains_table().reset_index(drop=True)}
    pd.concat(steps, names=["step", "ap"]).to_csv(tmp_path / "steps.csv")
    for name, message in ("stacked.csv", "AP5 in several rows"), ("steps.csv", "has a column step"):
        with pytest.raises(InputError, match=message):
            read(file=tmp_path / name)


def test_a_grid_and_floors_are_one_network(tmp_path):
    row, column = np.divmod(np.arange(12), 4)
    grid = {"row": row, "col": column, "x": 30 * column, "y": 40 * row, "floor": row % 2}
    pd.DataFrame(grid).to_csv(tmp_path / "s.csv")
    assert not read(ap_positions=tmp_path / "s.csv")[1]


def inspected(path):
    return "\n".join(inspection_lines(path))


def test_inspect_prints_a_config_that_reads_the_file(tmp_path):
    gains = tmp_path / "a: 'b' #.npz"
    np.savez(gains, gain_db=GAIN_DB, pilot=[0, 11, 3, 3])
    walk().to_csv(tmp_path / "w.csv", index=False)
    for path, listed, shape in (
        (gains, "gain_db  6×4", (1, 6, 4)),
        (tmp_path / "w.csv", "3 distinct", (5, 40, 3)),
    ):
        text = run(tmp_path, "cfpipe", "inspect", path.name).stdout
        assert listed in text and "warning" not in text
        (tmp_path / "c.yaml").write_text(text[text.index("network:") :])
        model = load_study([tmp_path / "c.yaml"]).points[0].model
        assert (model.setups, model.network.aps, model.network.ues) == shape


@pytest.mark.parametrize("kind", ["npz", "mat", "h5"])
def test_inspect_prints_a_loader_that_runs(tmp_path, kind):
    h = normal(RNG, 6, 4, 2, 9)
    path, arrays = tmp_path / f"m.{kind}", {"csi_re": h.real, "csi_im": h.imag}
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_group("day1").update(arrays)
    else:
        np.savez(path, **arrays) if kind == "npz" else scipy.io.savemat(path, arrays)
    with pytest.raises(InputError, match="a real and an imaginary part.*cfpipe inspect"):
        read(file=path)
    text = inspected(path)
    code = text[text.index("# loader.py") : text.index("    # Return some")] + "    return array_1"
    exec(code, names := {"__name__": "loader"})
    np.testing.assert_array_equal(names["mine"](None), h)


def test_inspect_lists_what_is_nested(tmp_path):
    users = np.empty((1, 3), object)
    users[0] = [{"channel": normal(RNG, 2, 8), "loss": 90.0 + i} for i in range(3)]
    scipy.io.savemat(tmp_path / "s.mat", {"set": {"user": users, "name": "hall"}})
    text = " ".join(inspected(tmp_path / "s.mat").split())
    assert "set.user.channel 2×8×3 complex128" in text and "loss 1×1×3 float64 90 to 92" in text
    panels = {"panels": [{"ports": [{"x": i, "y": np.nan}]} for i in range(4)]}
    (tmp_path / "s.yml").write_text(yaml.safe_dump(panels))
    (tmp_path / "s.json").write_text(json.dumps(panels))
    for name in "s.yml", "s.json":
        assert "panels[].ports[].x 4×1 number 0 to 3" in " ".join(
            inspected(tmp_path / name).split()
        )
