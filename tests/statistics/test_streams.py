"""UEs with several antennas."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DATA, build, example_of, normal, small

import cfpipe
from benchmarks.streams import solve_in_cvxpy
from cfpipe.api.datasets import export
from cfpipe.schemes.central import central_uplink
from cfpipe.solvers.greedy import rank_aps
from cfpipe.solvers.problem import Penalty
from cfpipe.solvers.sparse_blocks import solve_blocks
from cfpipe.statistics.averaging import average_blocks
from cfpipe.statistics.centralized import regularised
from cfpipe.statistics.chain import Chain

KNOWN = np.load(DATA / "streams.npz")
FILE = {"network.file": DATA / "streams.mat", "network.ue_antennas": 2, "realizations": 4096}
EVERYONE = FILE | {"access.association": "all", "combiners": ["MR", "L-MMSE"]}
TWO = small(preset="textbook", network__ue_antennas=2, frame__pilots=4, setups=1)
TWO |= {"network.aps": 4, "network.side_m": 100, "sparsity.gamma": [0]}


def rate(signal, received):
    missed = np.eye(2) - signal.conj().T @ np.linalg.solve(received, signal)
    return -np.log2(np.linalg.det(missed).real)


def test_the_reference_is_met():
    results = cfpipe.simulate(EVERYONE | {"schemes": ["O-LSFD", "C-MMSE", "no-LSFD"]})
    se = results["default/uplink"].se.squeeze().values.reshape(6, -1)[[0, 1, 2, 4, 5]]
    assert (np.abs(se - KNOWN["numpy_se"]) <= KNOWN["allow_numpy_se"][:, None]).all()
    np.testing.assert_allclose(se[0], KNOWN["mr_closed_se"], atol=1e-9)
    np.testing.assert_allclose(se[3], KNOWN["numpy_mr_sum_se"], atol=1e-9)
    stats = cfpipe.network_statistics(FILE)
    np.testing.assert_allclose(stats.channels.chain.error, KNOWN["C"], atol=1e-14)
    on_d = stats.uplink().sinr(cfpipe.optimal_weights(stats.uplink(), stats.network.serves))
    np.testing.assert_allclose(0.97 * np.log2(1 + on_d), KNOWN["numpy_dcc_se"][1], atol=0.19)
    mr, lmmse = (
        cfpipe.Evaluator(EVERYONE, combiner=x).uplink(power_mw=KNOWN["uneven_power"]).se
        for x in ("MR", "L-MMSE")
    )
    np.testing.assert_allclose(mr, KNOWN["uneven_mr_closed_se"], atol=1e-9)
    np.testing.assert_allclose(lmmse, KNOWN["numpy_uneven_se"][0], atol=0.18)


def test_the_outside_draws_give_the_outside_result(monkeypatch):
    stats = cfpipe.network_statistics(EVERYONE | {"realizations": 16})
    channels, everyone = stats.channels, np.ones((10, 6), bool)
    draws = replace(
        next(stats.draws()), channel=KNOWN["replay_h"], estimate=KNOWN["replay_estimate"]
    )
    found = {}
    for name in "MR", "L-MMSE":
        job = channels.job(channels.combiner(name), everyone, np.full(6, 100.0), slice(0, 10))
        chain = replace(job.chain, traits=job.chain.traits._replace(ties_aps=True))
        sharers = (np.arange(6)[:, None] + np.arange(6)) % 6
        job = replace(job, chain=chain, sharers=sharers)
        terms = average_blocks(job, [draws]).quadratic(job.power_mw)
        found[name] = (
            terms.sinr(terms.optimal_weights()),
            terms.sinr(np.tile(np.eye(2), (10, 6, 1, 1))),
        )
    monkeypatch.setattr(Chain, "draws", lambda *_: [draws])
    central = central_uplink(
        stats, lambda cpu: regularised(cpu, np.ones((6, 6), bool), True), everyone
    )
    sinr = [found["MR"][0], found["L-MMSE"][0], central.sinr, found["MR"][1], found["L-MMSE"][1]]
    np.testing.assert_allclose(0.97 * np.log2(1 + np.array(sinr)), KNOWN["replay_se"], atol=1e-6)


@pytest.mark.parametrize(
    "keys", [{}, {"propagation.fading": "Keyhole"}, {"radio.phase_error_deg": 30}]
)
def test_the_downlink_has_the_rate_of_its_definition(tmp_path, keys):
    config = (
        TWO | keys | {"realizations": 20000, "scheme_files": [example_of("keyhole.py", tmp_path)]}
    )
    everyone = np.ones((4, 5), bool)
    sent = cfpipe.Evaluator(config, combiner="MR").downlink(serves=everyone)
    blocks = list(cfpipe.network_statistics(config).draws(link="downlink"))
    h, v = (
        np.concatenate([getattr(x, y) for x in blocks]).reshape(-1, 4, 5, 2, 2)
        for y in ("channel", "estimate")
    )
    w = np.einsum("rlksa,lksc->rlkca", v, sent.weights)
    w *= np.sqrt(sent.link_power_mw / (np.abs(w) ** 2).sum(axis=(3, 4)).mean(axis=0))[
        ..., None, None
    ]
    f = np.einsum("rlkua,rlica->rkiuc", h.conj(), w)
    total = np.einsum("rkiuc,rkiwc->kuw", f, f.conj()) / len(f) + np.eye(2)
    expected = [0.98 * rate(f[:, k, k].mean(axis=0), total[k]) for k in range(5)]
    np.testing.assert_allclose(sent.se, expected, atol=0.08)


@pytest.mark.parametrize(("lam", "gamma"), [(0, 0), (0.01, 0), (8, 0), (0, 80), (3, 20), (1e5, 0)])
@pytest.mark.parametrize("seed", range(2))
def test_the_sparse_solver_agrees_with_cvxpy(seed, lam, gamma):
    pytest.importorskip("cvxpy")
    config = TWO | {"seed": seed, "network.aps": 8, "network.side_m": 300}
    terms = cfpipe.network_statistics(config).uplink(normalize=True)
    ours = solve_blocks(terms, Penalty(lam, gamma), 1e-10)
    weights, objective = solve_in_cvxpy(terms, Penalty(lam, gamma))
    assert ours.gap <= 1e-10
    assert ours.objective == pytest.approx(objective, rel=1e-6, abs=1e-4)
    np.testing.assert_allclose(ours.weights, weights, atol=5e-3 * np.abs(weights).max() + 1e-6)
    assert lam + gamma < 3 or not ours.serves.all()


def test_the_greedy_search_adds_the_ap_that_raises_the_rate_most():
    terms = cfpipe.network_statistics(TWO).uplink()
    (delta, xi), ranking = terms.dense(), rank_aps(terms)
    for k in range(5):
        chosen = []
        for step in range(4):
            rates = {}
            for ap in set(range(4)) - set(chosen):
                rows = [2 * x + s for x in (*chosen, ap) for s in range(2)]
                rates[ap] = rate(xi[k, rows], delta[k][np.ix_(rows, rows)])
            chosen.append(max(rates, key=rates.get))
            assert ranking.place[chosen[-1], k] == step
            assert np.log2(1 + ranking.sinr[step, k]) == pytest.approx(rates[chosen[-1]])


def test_the_built_in_correlation_is_a_kronecker_product_with_the_links_gain():
    one = cfpipe.Evaluator(TWO | {"network.ue_antennas": 1}).network
    r = cfpipe.Evaluator(TWO).network.correlation.reshape(4, 5, 2, 2, 2, 2)
    for s in range(2):
        np.testing.assert_allclose(r[:, :, s, :, s], one.correlation)
    between = r[:, :, 0, :, 1] / one.correlation
    np.testing.assert_allclose(between, np.broadcast_to(between[..., :1, :1], between.shape))
    assert np.abs(between).min() > 0.1 and np.abs(between).max() < 0.9


def test_antennas_that_are_alike_carry_one_stream():
    # At one AP with no shared pilots, they are one antenna with both their powers.
    config = TWO | {
        "network.aps": 1,
        "network.ues": 2,
        "combiners": ["MR"],
        "schemes": ["O-LSFD", "G-LSFD"],
    }
    one = config | {"network.ue_antennas": 1}
    alike = config | {"propagation.ue_spread_deg": 0}
    np.testing.assert_allclose(*(cfpipe.simulate(x)["default/uplink"].se for x in (alike, one)))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"estimator": "ls", "propagation.fading": "rician", "downlink.power_control": "equal"},
        {"estimator": "Mine", "propagation.fading": "Keyhole", "realizations": 500},
        {"estimator": "perfect", "network.antennas": 1, "sparsity.gamma": [0.5]},
    ],
)
def test_the_schemes_and_a_users_work(tmp_path, keys):
    from cfpipe.study.catalogue import PAPER_SCHEMES

    @cfpipe.scheme("Best two")
    def best_two(stats):
        gain = stats.network.gain
        return cfpipe.optimal_weights(stats.uplink(), serves=gain >= np.sort(gain, axis=0)[-2])

    @cfpipe.scheme("Spoilt")
    def spoilt(stats):
        return best_two(stats) * normal(stats.rng, 4, 5, 1, 1)

    others = ["R-LSFD", "G-LSFD", "G-LSFP", "no-LSFD", "P-MMSE", "small-cell", "Best two", "Spoilt"]
    config = TWO | keys | {"scheme_files": [example_of("keyhole.py", tmp_path)]}
    config |= {"schemes": [*PAPER_SCHEMES, *others], "combiners": ["L-MMSE"]}
    results = cfpipe.simulate(config, extra_schemes=[best_two, spoilt])
    assert (results["summary"].se > 0.05).all()
    up = results["default/uplink"].isel(combiner=0, lam=0, gamma=0, setup=0)
    assert (up.se.sel(scheme="Spoilt") < up.se.sel(scheme="Best two")).all()
    data = cfpipe.dataset(results, "Best two").isel(setup=0)
    net = cfpipe.Evaluator(config, extra_schemes=[best_two, spoilt])
    again = net.uplink(serves=data.serves.values)
    np.testing.assert_allclose([*again.se, again.ee], [*data.se, data.ee], rtol=1e-6)


def test_a_link_costs_a_stream_for_each_antenna():
    one, two = (
        cfpipe.Evaluator(TWO | {"network.ue_antennas": n}).uplink(serves=np.ones((4, 5), bool))
        for n in (1, 2)
    )
    assert two.components_w["ap_processing"] == 2 * one.components_w["ap_processing"]
    assert two.metrics["fronthaul_load"] == 2 * one.metrics["fronthaul_load"]
    signalling_w = two.components_w["fronthaul"] - one.components_w["fronthaul"]
    assert signalling_w == pytest.approx(20 * 0.98 * 0.01)


def test_a_sweep_of_the_antennas_is_stored(tmp_path):
    import xarray as xr

    config = TWO | {"schemes": ["S-LSFD"], "sweep": {"network.ue_antennas": [1, 2, 4]}}
    build(tmp_path, config)
    weights = xr.open_zarr(tmp_path / "default/weights.zarr")
    assert (
        weights["S-LSFD_blocks"].sel(network_ue_antennas=2).count(["stream", "other_stream"]).max()
        == 4
    )
    se = xr.open_zarr(tmp_path / "default/uplink.zarr").se
    np.testing.assert_allclose(se, cfpipe.simulate(config)["default/uplink"].se)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"frame.pilots": 3}, "give a multiple of 2"),
        ({"sparsity.penalty": "parts"}, "sparsity.penalty: has no effect.*Frobenius"),
        ({"uplink.power_control": "max-min"}, "cannot run under uplink.power_control"),
        ({"radio.adc_bits": 3}, "cannot run under radio.adc_bits"),
        ({"network.aps": 400, "network.ues": 200}, "4.1 GB"),
        *(
            ({"schemes": [x]}, f"{x} cannot run under network.ue_antennas")
            for x in ("T-LSFD", "A-LSFD", "B-LSFD", "MaxMin-DL", "best-cell", "P-MMSE-DL")
        ),
    ],
)
def test_what_has_no_formula_is_refused(keys, message):
    with pytest.raises(cfpipe.CfpipeError, match=message):
        cfpipe.simulate(TWO | keys)


@pytest.mark.parametrize("kind", ["npz", "mat", "nc"])
def test_an_export_reads_back_with_its_streams(tmp_path, kind):
    config = {"realizations": 16, "combiners": ["MR"], "schemes": ["O-LSFD"]}
    results = cfpipe.simulate(TWO | config)
    export(results, file := tmp_path / f"x.{kind}", "O-LSFD", True, scenario=None, at={})
    again = cfpipe.simulate(config | {"network.file": str(file)})
    np.testing.assert_allclose(again["default/uplink"].se, results["default/uplink"].se)
    with pytest.raises(cfpipe.CfpipeError, match="ue_antennas is 4 but the file has 2"):
        cfpipe.simulate(config | {"network.file": str(file), "network.ue_antennas": 4})


def test_an_r_of_the_ap_alone_and_bits_are_refused(tmp_path):
    gain = np.random.default_rng(0).uniform(0.1, 1, (3, 2))
    np.savez(tmp_path / "r.npz", R=np.eye(4)[..., None, None] * gain)
    config = {"network.file": str(tmp_path / "r.npz"), "network.ue_antennas": 2}
    with pytest.raises(cfpipe.CfpipeError, match="R must be 2N × 2N"):
        cfpipe.Evaluator(config | {"network.antennas": 4})
    net = cfpipe.Evaluator(config, combiner="MR")
    with pytest.raises(cfpipe.CfpipeError, match="link_bits: needs UEs with one antenna"):
        net.uplink(link_bits=np.ones((3, 2)))


def test_a_metric_gets_the_blocks():
    @cfpipe.metric("blocks")
    def blocks(result):
        return result.weights.any(axis=(2, 3)).sum()

    results = cfpipe.simulate(TWO | {"schemes": ["O-LSFD"]}, extra_schemes=[blocks])
    assert (results["summary"].blocks == 20).all()
