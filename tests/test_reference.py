"""Against numbers from the code of the paper's authors and of the textbook."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import DATA

import cfpipe
from cfpipe.config.keys import resolve_model
from cfpipe.metrics.evaluation import evaluate
from cfpipe.network.access import assign_pilots, heuristic_association
from cfpipe.network.topology import network_from_arrays
from cfpipe.schemes.catalogue import catalogue
from cfpipe.schemes.runner import Runner
from cfpipe.statistics.channels import Channels
from cfpipe.statistics.moments import Moments

FOLDERS = [Path(os.environ.get("CFPIPE_REFERENCE", DATA)), DATA]
FILES = {path.stem: path for folder in FOLDERS for path in folder.glob("authors_*.mat")}
ROWS = {
    "O-LSFD": ("ul", 0),
    "P-LSFD": ("ul", 5),
    "V-LSFP": ("dl", 0),
    "P-LSFP": ("dl", 1),
    "H-FPA": ("dl", 2),
    "FPA": ("dl", 3),
}


@pytest.fixture(params=sorted(FILES))
def case(request):
    path = FILES[request.param]
    expected = dict(np.load(path.with_suffix(".npz")))
    return {"network.file": path, "frame.pilots": int(expected["pilots"])}, expected


def test_network_is_rebuilt_from_positions_and_gains(case):
    config, expected = case
    stats = cfpipe.network_statistics(config)
    given = stats.network
    keys = {"network.antennas": given.antennas, "network.side_m": 500, "network.wrap_around": True}
    names = "gain_db", "pilot", "serves", "ap_position_m", "ue_position_m"
    ours = network_from_arrays(resolve_model(keys), 0, {n: getattr(given, n) for n in names})
    scale = given.gain[..., None, None]
    np.testing.assert_allclose(ours.correlation / scale, given.correlation / scale, atol=1e-9)
    assert (assign_pilots(given.gain, int(expected["pilots"])) == given.pilot).all()
    assert (heuristic_association(given.gain, given.pilot) == given.serves).all()
    for association, power_mw in stats.channels.power_mw.items():
        np.testing.assert_allclose(power_mw, expected[f"power_{association}"], rtol=1e-12)


def runner_on_their_moments(config, expected, combiner):
    stats = cfpipe.network_statistics(config)
    sharers = stats.network.sharers

    def theirs(association):
        mean, second, norm = (
            expected[f"{combiner}_{association}_{name}"] for name in ("mean", "second", "norm")
        )
        mean = np.take_along_axis(mean, sharers[None], axis=2) * (sharers >= 0)
        return Moments(mean, second, norm, sharers)

    return Runner(Channels(stats.network, stats.config, theirs), stats.config, catalogue())


@pytest.mark.parametrize("combiner", ["lmmse", "mr"])
def test_non_sparse_schemes_from_their_moments(case, combiner):
    config, expected = case
    runner = runner_on_their_moments(config, expected, combiner)
    for name, (link, row) in ROWS.items():
        ours = evaluate(runner, [catalogue()[name]], "L-MMSE", runner.model)
        for metric in "se", "ee":
            theirs = expected[f"{combiner}_{link}_{metric}"][row]
            np.testing.assert_allclose(ours[metric][0, 0], theirs, rtol=0, atol=1e-9)


def test_sparse_se_is_near_theirs_where_their_solver_converged():
    expected = dict(np.load(DATA / "authors_L12N2.npz"))
    config = {"network.file": DATA / "authors_L12N2.mat", "frame.pilots": 3}
    runner = runner_on_their_moments(config, expected, "lmmse")
    ours = evaluate(runner, [catalogue()["S-LSFD"]], "L-MMSE", runner.model)["se"][:, 0]
    np.testing.assert_allclose(ours, expected["lmmse_ul_se"][1:5], atol=0.01)


def test_results_from_the_network_file_alone(case):
    config, expected = case
    results = cfpipe.simulate(config | {"realizations": 8000})["default"]
    for name, (link, row) in ROWS.items():
        store = results["uplink" if link == "ul" else "downlink"]
        for combiner, key in ("L-MMSE", "lmmse"), ("MR", "mr"):
            ours = store.se.sel(scheme=name, combiner=combiner).values[0, 0, 0]
            theirs = expected[f"{key}_{link}_se"][row]
            assert ours.mean() == pytest.approx(theirs.mean(), rel=0.01)
            np.testing.assert_allclose(ours, theirs, atol=0.35)


def test_textbook_baselines():
    expected = np.load(DATA / "textbook_L10N2.npz")
    config = {
        "network.file": DATA / "textbook_L10N2.mat",
        "frame.pilots": 3,
        "uplink.theta": 0,
        "realizations": 10000,
        "combiners": ["L-MMSE"],
        "schemes": expected["schemes"].tolist(),
    }
    results = cfpipe.simulate(config)["default"]
    uplink = results["uplink"].dataset.isel(combiner=0, lam=0, gamma=0)
    np.testing.assert_allclose(uplink.se.mean(["setup", "ue"]), expected["se"].mean((1, 2)), 0.015)
    np.testing.assert_allclose(uplink.se, expected["se"], atol=0.15)
    masters = scipy.io.loadmat(DATA / "textbook_L10N2.mat")["D_small"].transpose(2, 0, 1)
    assert (results["weights"]["small-cell_serves"] == masters).all()
    without_ee = uplink.scheme[uplink.ee.isnull().all("setup")].values.tolist()
    assert without_ee == ["C-MMSE", "P-MMSE"]
