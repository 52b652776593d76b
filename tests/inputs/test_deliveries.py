"""Files as others deliver them: blocked links, channel samples, files of GIS, and what is none."""

import pickle
import struct

import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers import normal

import cfpipe
from cfpipe.study.loading import load_study

GAIN_DB = np.random.default_rng(0).normal(-15, 10, (7, 4))
SITES = np.array([[0.0, 0], [300, 40], [120, 260], [-90, 180]])


def read(setup=0, **network):
    """The network, and the warnings about its files."""
    config = {"network": network, "frame.pilots": 2, "schemes": ["P-LSFD"], "combiners": ["MR"]}
    said = " ".join(load_study([], [{"preset": "authors"} | config]).warnings)
    return cfpipe.network_statistics(config, setup, "MR").network, said


pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("seed", range(12))
def test_blocked_links_extra_columns_and_decoys_change_nothing(seed, tmp_path):
    rng = np.random.default_rng(seed)
    blocked = rng.random(GAIN_DB.shape) < 0.25
    blocked[0] = False
    given = np.where(blocked, rng.choice([np.nan, -np.inf, np.inf, -999, 999]), GAIN_DB)
    if seed % 2:
        ap, ue = np.indices(given.shape).reshape(2, -1)
        columns = {"ap": ap, "ue": ue, "gain_db": given.ravel(), "distance": rng.uniform(9, 99, 28)}
        table = pd.DataFrame(columns)[rng.permutation(list(columns))]
        table.sample(frac=1, random_state=seed).to_csv(
            path := tmp_path / "a.csv", index=False, na_rep="NaN"
        )
    else:
        decoys = {"distances": rng.uniform(9, 99, given.shape), "SE": rng.random((4, 3)), "L": 7}
        scipy.io.savemat(path := tmp_path / "a.mat", decoys | {"gainOverNoisedB": given})
    np.testing.assert_allclose(read(file=path)[0].gain_db, np.where(blocked, -np.inf, GAIN_DB))


def test_pilots_from_zero_and_gains_that_include_the_power(tmp_path):
    np.savez(tmp_path / "a.npz", gainOverNoisedB=GAIN_DB + 20, pilotIndex=[0, 1, 1, 0])
    network, _ = read(file=tmp_path / "a.npz", gain_kind="snr")
    np.testing.assert_allclose(network.gain_db, GAIN_DB)
    assert network.pilot.tolist() == [0, 1, 1, 0]


def test_an_array_that_looks_like_r_is_not_dropped_in_silence(tmp_path):
    r = np.eye(2)[..., None, None] * 10 ** (GAIN_DB / 10)
    scipy.io.savemat(tmp_path / "a.mat", {"gainOverNoisedB": GAIN_DB, "Mine": r})
    assert "Mine" in read(file=tmp_path / "a.mat")[1]


def test_a_file_for_each_setup_in_the_order_of_their_numbers(tmp_path):
    for number in 1, 2, 10:
        np.savez(tmp_path / f"drop{number}.npz", gainOverNoisedB=GAIN_DB + number)
    network, said = read(2, file=str(tmp_path / "drop*.npz"))
    np.testing.assert_allclose(network.gain_db, GAIN_DB + 10)
    assert not said


@pytest.mark.parametrize("samples", [3, 50])
def test_samples_give_their_correlation_and_too_few_a_warning(samples, tmp_path):
    h = normal(np.random.default_rng(1), 7, 2, samples, 4) * 10 ** (GAIN_DB[:, None, None] / 20)
    expected = np.einsum("lask,lbsk->lkab", h, h.conj()) / samples
    np.savez(tmp_path / "a.npz", H=h.transpose(3, 0, 1, 2))
    scipy.io.savemat(tmp_path / "a.mat", {"H": h.reshape(14, samples, 4)})
    for keys in (
        {"file": tmp_path / "a.npz", "axes": ["ue", "ap", "antenna", "sample"]},
        {"file": tmp_path / "a.mat", "axes": ["ap_antenna", "sample", "ue"], "antennas": 2},
    ):
        network, said = read(**keys)
        np.testing.assert_allclose(network.correlation, expected, atol=1e-12)
        assert ("samples" in said) == (samples == 3)


def distances(points):
    return np.linalg.norm(points[:, None] - points, axis=-1)


def test_positions_in_millimetres_in_a_workspace_and_under_any_headings(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"APpositions": SITES @ [1e3, 1e3j]})
    pd.DataFrame({"番号": range(4), "北": SITES[:, 1], "東": SITES[:, 0]}).to_csv(
        tmp_path / "a.csv", index=False
    )
    for keys in (
        {"ap_positions": tmp_path / "a.mat", "position_unit": "mm"},
        {"ap_positions": tmp_path / "a.csv", "position_columns": ["東", "北"]},
    ):
        np.testing.assert_allclose(read(**keys)[0].ap_position_m, SITES)


@pytest.mark.parametrize(
    "name, crs",
    [("a.shp", 2263), ("a.gpkg", 2263), ("a.gpkg", 4326), ("a.kml", 4326), ("a.shp", 3857)],
)
def test_files_that_gdal_wrote_in_degrees_and_in_projections(name, crs, tmp_path):
    raw, pyproj = pytest.importorskip("pyogrio.raw"), pytest.importorskip("pyproj")
    local = "+proj=aeqd +lat_0=40.75 +lon_0=-73.98 +datum=WGS84"
    x, y = pyproj.Transformer.from_crs(local, crs, always_xy=True).transform(*SITES.T)
    points = np.array([struct.pack("<BIdd", 1, 1, *xy) for xy in zip(x, y, strict=True)], object)
    driver = {"driver": "KML"} if name == "a.kml" else {}
    raw.write(tmp_path / name, points, [], [], geometry_type="Point", crs=f"EPSG:{crs}", **driver)
    network, said = read(ap_positions=tmp_path / name)
    np.testing.assert_allclose(distances(network.ap_position_m), distances(SITES), atol=0.1)
    assert not said


@pytest.mark.parametrize(
    "content, kind",
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 12\n", "Git LFS"),
        (pickle.dumps(GAIN_DB), "pickle"),
        (b"# Created by Octave 7.3.0\n# name: beta\n# type: matrix\n 1 2\n", "Octave"),
        (b"CDF\x01" + bytes(60), "NetCDF"),
    ],
    ids=["pointer", "pickle", "octave", "netcdf"],
)
def test_a_refusal_names_what_the_file_is(content, kind, tmp_path):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(cfpipe.CfpipeError, match=kind):
        read(file=tmp_path / "a.mat")


def test_a_row_of_units_and_an_empty_column_change_nothing(tmp_path):
    rows = [f"{ap},{ue},{GAIN_DB[ap, ue]}," for ap, ue in np.ndindex(GAIN_DB.shape)]
    (tmp_path / "a.csv").write_text("\n".join(["ap,ue,gain_db,note", "-,-,dB,-", *rows]))
    np.testing.assert_allclose(read(file=tmp_path / "a.csv")[0].gain_db, GAIN_DB)
