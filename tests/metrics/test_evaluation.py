import numpy as np
import pytest
from helpers import dense_sinr, small, small_statistics

import cfpipe
from cfpipe.config.keys import resolve_model
from cfpipe.core.registry import BUILT_IN, Kind
from cfpipe.metrics.accounting import Accountant, in_one_frame, result_of
from cfpipe.metrics.evaluation import Evaluation
from cfpipe.metrics.measures import Metric
from cfpipe.schemes.runner import Runner
from cfpipe.statistics.quadratic import quadratic
from cfpipe.statistics.scoring import Transmission
from cfpipe.study.catalogue import catalogue


def test_a_shared_frame_by_hand():
    # Three APs with four antennas and two UEs. One link carries both directions; one AP sleeps.
    up = np.array([[[True, False], [False, True], [False, False]]])
    down = np.array([[[True, True], [False, False], [False, False]]])
    uplink = Transmission(np.array([[1.0, 3.0]]), np.array([[100.0, 50.0]]), up)
    downlink = Transmission(np.array([[7.0, 15.0]]), np.array([[400.0, 600.0]]), down)
    model = resolve_model({})
    unread = {"config": model, "gain": None, "pilot": None}
    frame = in_one_frame(
        result_of(uplink, direction="uplink", share=0.2, **unread),
        result_of(downlink, direction="downlink", share=0.8, **unread),
    )
    result = Accountant.of(model, BUILT_IN).account(frame, "by hand")
    ours = result.metrics
    up_se, down_se = 0.19 * 3, 0.76 * 7
    watts = {
        "ue": 2 * 0.1 + (2 * 0.05 * 0.1 + 0.19 * 0.15) / 0.4,
        "ap_circuit": 2 * 4 * 0.2,
        "ap_processing": 3 * 4 * 0.8,
        "ap_transmit": 0.76 * 1.0 / 0.4,
        "fronthaul": 2 * 0.825 + 3 * 0.95 * 0.01,
        "cpu": 5 + 0.02 * (up_se * 0.8 + down_se * 0.1),
    }
    assert {name: each.item() for name, each in result.components_w.items()} == pytest.approx(watts)
    assert ours["ee"] == pytest.approx(20 * (up_se + down_se) / sum(watts.values()))
    assert (ours["aps_per_ue"], ours["active_aps"]) == (1.5, 2)
    # A user's metric sees the frame as one link, whose SINR gives each UE's SE over both.
    assert result.data_share == pytest.approx(0.95)
    se = [[0.19 * 1 + 0.76 * 3, 0.19 * 2 + 0.76 * 4]]
    np.testing.assert_allclose(0.95 * np.log2(1 + result.sinr), se)


@pytest.mark.parametrize(
    ("share", "link", "name"), [(1, "uplink", "S-LSFD"), (0, "downlink", "FPA")]
)
def test_a_frame_that_one_link_has_to_itself_gives_that_links_results(share, link, name):
    results = cfpipe.simulate(small(frame__uplink_share=share, frame__pairs=[["S-LSFD", "FPA"]]))
    joint = results["default/joint"].ee.sel(pair="S-LSFD + FPA")
    np.testing.assert_allclose(joint, results[f"default/{link}"].ee.sel(scheme=name))
    np.testing.assert_allclose(results["summary"].joint_ee[0, 0], joint.mean("setup"))


def test_as_deployed_rebuilds_the_combiners_on_the_sparse_association():
    paper, deployed = (
        cfpipe.simulate(small(sparsity__deployed=flag))["default/uplink"].dataset
        for flag in (False, True)
    )
    stats = small_statistics()
    serves, power_mw = stats.weights("S-LSFD", 0.1, 0) != 0, stats.channels.power_mw["all"]
    moments = stats.channels.moments(serves, "L-MMSE", "uplink")
    delta, xi = quadratic(moments, stats.network, power_mw).dense()
    weights = np.array([np.linalg.pinv(d, 1e-14) @ x for d, x in zip(delta, xi, strict=True)]).T
    at = {"scheme": "S-LSFD", "combiner": "L-MMSE", "lam": 0.1, "gamma": 0, "setup": 0}
    expected = 0.99 * np.log2(1 + dense_sinr(delta, xi, weights))
    np.testing.assert_allclose(deployed.se.sel(at), expected, rtol=1e-7)
    assert not np.allclose(paper.se.sel(at), expected, rtol=1e-3)
    assert deployed.aps_per_ue.equals(paper.aps_per_ue)
    for unchanged in {"combiner": "MR"}, {"scheme": ["O-LSFD", "P-LSFD"]}:
        assert deployed.se.sel(unchanged).equals(paper.se.sel(unchanged))


@pytest.mark.parametrize("power_model", ["paper", "o-ran-8", "o-ran-7.2"])
def test_a_chunk_accounted_at_once_has_the_bytes_of_its_networks_one_by_one(
    monkeypatch, power_model
):
    config = small(
        setups=12,  # more than are accounted at once
        network__ues=9,  # NumPy sums eight or more numbers in another order than fewer
        schemes=["O-LSFD", "S-LSFD", "T-LSFD", "FPA", "S-LSFP", "P-MMSE"],
        frame__uplink_share=0.3,
        power_model__name=power_model,
    )
    at_once = cfpipe.simulate(config)["default"]
    monkeypatch.setattr(Accountant, "can_be_deferred", False)
    one_by_one = cfpipe.simulate(config)["default"]
    for store in "uplink", "downlink", "joint":
        assert np.isfinite(at_once[store].ee).any()
        for name, values in one_by_one[store].data_vars.items():
            np.testing.assert_array_equal(at_once[store][name], values, err_msg=name)


def test_a_plain_metric_that_is_added_to_the_package_gets_the_whole_result(monkeypatch):
    def strongest(result):
        return (result.gain * (result.weights != 0)).max()

    added = Metric(kind=Kind.METRIC, name="top", function=strongest, units="1", long_name="top")
    stats, blocks = small_statistics(combiner="MR"), catalogue()
    monkeypatch.setitem(blocks.kinds[Kind.METRIC], "top", added)
    evaluation = Evaluation([blocks["O-LSFD"]], stats.config, Accountant.of(stats.config, blocks))
    result = evaluation.result(Runner(stats.channels, stats.config, blocks), "MR")
    assert (evaluation.variables([result])["top"] == stats.network.gain.max()).all()
